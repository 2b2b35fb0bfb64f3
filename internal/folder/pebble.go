package folder

import (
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

// Pebble ends the process when it cannot write its log, so the store stops
// short of a full disk. These are the margins, in memory tables.
const (
	// recordMargin must be free to store records.
	recordMargin = 8
	// upkeepMargin must be free to open the store and to delete from it.
	upkeepMargin = 3
)

// memTableSize keeps the margins a small part of a small disk.
func memTableSize(diskSize uint64) uint64 {
	return min(max(diskSize/64, 128<<10), 16<<20)
}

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
		Logger:             pebbleLog{s.dir},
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
			log.Errorw("the store's upkeep failed", "err", err)
		}
	}
}

// needSpace fails unless margin memory tables are left free by writing size bytes.
func (s *store) needSpace(margin uint64, size int) error {
	usage, err := vfs.Default.GetDiskUsage(string(s.dir))
	if err != nil {
		return s.dir.writeError(err)
	}
	// What is written goes to the log, and later to a table.
	if usage.AvailBytes < margin*s.memTable+2*uint64(size) {
		return s.dir.diskFull()
	}
	return nil
}

type pebbleLog struct{ dir Dir }

func (pebbleLog) Infof(format string, args ...any)  { log.Debugf(format, args...) }
func (pebbleLog) Errorf(format string, args ...any) { log.Warnf(format, args...) }

// Fatalf must not return: Pebble no longer knows what is on the disk.
func (l pebbleLog) Fatalf(format string, args ...any) {
	panic(fmt.Sprintf("the store in %s cannot go on: %s; acknowledged writes are kept: check the disk and its free space, then start again",
		l.dir, fmt.Sprintf(format, args...)))
}
