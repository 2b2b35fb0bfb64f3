package folder

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"
	logging "github.com/ipfs/go-log/v2"
)

var log = logging.Logger("skipgraph/folder")

// stallTime is how long one write or sync may take before it is logged.
const stallTime = 5 * time.Second

// logStalls adds Pebble's health checks, which it leaves out when it is given a file system.
func logStalls(disk vfs.FS) (vfs.FS, io.Closer) {
	stalled := quietly("the disk is stalled, and writes wait for it")
	return vfs.WithDiskHealthChecks(disk, stallTime, nil, func(info vfs.DiskSlowInfo) {
		stalled(fmt.Errorf("%s of %s has taken %v so far", info.OpType, info.Path, info.Duration.Round(time.Second)))
	})
}

func openStore(d Dir, disk vfs.FS) (_ *store, err error) {
	disk, stallChecks := logStalls(disk)
	defer func() {
		if err != nil {
			_ = stallChecks.Close() // only stops a ticker
		}
	}()
	usage, err := disk.GetDiskUsage(string(d))
	if err != nil {
		return nil, err
	}
	s := &store{dir: d, disk: disk, stallChecks: stallChecks, memTable: memTableSize(usage.TotalBytes)}
	s.health, s.endHealth = context.WithCancelCause(context.Background())
	if err := s.needSpace(upkeepMargin, 0); err != nil {
		return nil, err
	}
	if err := removeEmptyStore(d.path(storeDir)); err != nil {
		return nil, d.writeError(err)
	}
	if !d.has(storeDir) {
		if err := s.create(); err != nil {
			return nil, cmp.Or(s.failure(), d.writeError(err))
		}
	}
	if err := d.unsealStore(); err != nil {
		return nil, err
	}
	options := s.options()
	options.ErrorIfNotExists = true // or Pebble would start afresh, and delete the old tables
	switch s.db, err = s.openPebble(d.path(storeDir), options); {
	case err == nil:
		s.life, s.end = context.WithCancel(context.Background())
		return s, nil
	case s.failure() != nil:
		return nil, s.failure()
	case vfs.IsNoSpaceError(err), errors.Is(err, fs.ErrPermission):
		return nil, d.writeError(err)
	default:
		return nil, openError(d, err)
	}
}

// removeEmptyStore makes a store that was emptied the same as one that was removed: there is
// nothing in it to save. A link stays, since it may lead to a disk that is not mounted.
func removeEmptyStore(path string) error {
	if info, err := os.Lstat(path); err != nil || !info.IsDir() {
		return nil
	}
	if entries, err := os.ReadDir(path); err != nil || len(entries) > 0 {
		return err
	}
	return os.Remove(path)
}

func (s *store) openPebble(path string, options *pebble.Options) (*pebble.DB, error) {
	db, err := pebble.Open(path, options)
	if err == nil && s.failure() != nil {
		return nil, errors.Join(s.failure(), db.Close())
	}
	return db, err
}

// create makes an empty store in one step, so that a store that exists but
// does not open is known to be damaged.
func (s *store) create() error {
	tmp := s.dir.path("." + storeDir + "-new")
	if err := errors.Join(os.RemoveAll(tmp), s.dir.remove(sealFile)); err != nil {
		return err
	}
	db, err := s.openPebble(tmp, s.options())
	if err != nil {
		return err
	}
	if err := errors.Join(db.Close(), s.failure()); err != nil {
		return err
	}
	if err := os.Rename(tmp, s.dir.path(storeDir)); err != nil {
		return err
	}
	return SyncDir(string(s.dir))
}

func (s *store) options() *pebble.Options {
	options := &pebble.Options{
		// Pinned, because raising it changes the folder's format. From this
		// version on, Pebble tells damage inside its log from a torn end.
		FormatMajorVersion: pebble.FormatTableFormatV6,
		MemTableSize:       s.memTable,
		CacheSize:          64 << 20, // memory tables count against it
		FS:                 &failStopFS{FS: frugalFS{s.disk, s}, health: s.health, fail: s.fail},
		// By default writes wait for compactions, and those may wait for disk space.
		L0StopWritesThreshold: 1000,
		Logger:                pebbleLog{s},
		EventListener: &pebble.EventListener{
			// The read that met the damage fails; the default is to end the process.
			DataCorruption:  func(pebble.DataCorruptionInfo) {},
			BackgroundError: quietly("the store's upkeep failed"),
		},
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	return options
}

// quietly logs an error a minute: Pebble retries failed upkeep without pause, and
// reports a stall every few seconds.
func quietly(message string) func(error) {
	var mu sync.Mutex
	var last time.Time
	return func(err error) {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(last) > time.Minute {
			last = time.Now()
			log.Errorw(message, "err", err.Error())
		}
	}
}

type pebbleLog struct{ store *store }

func (pebbleLog) Infof(format string, args ...any)  { log.Debugf(format, args...) }
func (pebbleLog) Errorf(format string, args ...any) { log.Warnf(format, args...) }

// Fatalf must not return. No error of the disk leads here, only a broken invariant.
func (l pebbleLog) Fatalf(format string, args ...any) {
	l.store.fail(fmt.Errorf(format, args...))
	panic(l.store.failure())
}
