package folder

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"
	logging "github.com/ipfs/go-log/v2"
)

var log = logging.Logger("skipgraph/folder")

func openStore(d Dir) (*store, error) {
	usage, err := vfs.Default.GetDiskUsage(string(d))
	if err != nil {
		return nil, err
	}
	s := &store{dir: d, memTable: memTableSize(usage.TotalBytes)}
	if err := s.needSpace(upkeepMargin, 0); err != nil {
		return nil, err
	}
	if !d.has(storeDir) {
		if err := s.create(); err != nil {
			return nil, d.writeError(err)
		}
	}
	if err := d.unsealStore(); err != nil {
		return nil, err
	}
	options := s.options()
	options.ErrorIfNotExists = true // or Pebble would start afresh, and delete the old tables
	switch s.db, err = pebble.Open(d.path(storeDir), options); {
	case err == nil:
		s.life, s.end = context.WithCancel(context.Background())
		return s, nil
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, fs.ErrPermission):
		return nil, d.writeError(err)
	default:
		return nil, d.damaged(err)
	}
}

// create makes an empty store in one step, so that a store that exists but
// does not open is known to be damaged.
func (s *store) create() error {
	tmp := s.dir.path("." + storeDir + "-new")
	if err := errors.Join(os.RemoveAll(tmp), s.dir.remove(sealFile)); err != nil {
		return err
	}
	db, err := pebble.Open(tmp, s.options())
	if err != nil {
		return err
	}
	if err := db.Close(); err != nil {
		return err
	}
	if err := os.Rename(tmp, s.dir.path(storeDir)); err != nil {
		return err
	}
	return s.dir.sync()
}

func (s *store) options() *pebble.Options {
	options := &pebble.Options{
		// Pinned, because raising it changes the folder's format. From this
		// version on, Pebble tells damage inside its log from a torn end.
		FormatMajorVersion: pebble.FormatTableFormatV6,
		MemTableSize:       s.memTable,
		CacheSize:          64 << 20, // memory tables count against it
		FS:                 frugalFS{vfs.Default, s},
		// By default writes wait for compactions, and those may wait for disk space.
		L0StopWritesThreshold: 1000,
		Logger:                pebbleLog{s.dir},
		EventListener: &pebble.EventListener{
			// The read that met the damage fails; the default is to end the process.
			DataCorruption:  func(pebble.DataCorruptionInfo) {},
			BackgroundError: quietly(),
		},
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	return options
}

// quietly logs an error a minute: Pebble retries failed upkeep without pause.
func quietly() func(error) {
	var mu sync.Mutex
	var last time.Time
	return func(err error) {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(last) > time.Minute {
			last = time.Now()
			log.Errorw("the store's upkeep failed", "err", err.Error())
		}
	}
}

type pebbleLog struct{ dir Dir }

func (pebbleLog) Infof(format string, args ...any)  { log.Debugf(format, args...) }
func (pebbleLog) Errorf(format string, args ...any) { log.Warnf(format, args...) }

// Fatalf must not return: Pebble no longer knows what is on the disk.
func (l pebbleLog) Fatalf(format string, args ...any) {
	panic(fmt.Sprintf("the store in %s cannot go on: %s; acknowledged writes are kept: check the disk and its free space, then start again",
		l.dir, fmt.Sprintf(format, args...)))
}
