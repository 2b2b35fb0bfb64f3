package folder

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	rows "github.com/skipgraph/skipgraph/internal/core/store"
)

// The store fails for good when Pebble cannot write its log, so it stops
// short of a full disk. These are the margins, in memory tables.
const (
	// recordMargin must be free to store records.
	recordMargin = 8
	// compactionMargin must be free for a compaction to go on.
	compactionMargin = 4
	// upkeepMargin must be free to open the store and to delete from it.
	upkeepMargin = 3
)

// memTableSize keeps the margins a small part of a small disk.
func memTableSize(diskSize uint64) uint64 {
	return min(max(diskSize/64, 128<<10), 16<<20)
}

// needSpace fails unless margin memory tables are left free by writing size bytes.
func (s *store) needSpace(margin uint64, size int) error {
	usage, err := s.disk.GetDiskUsage(string(s.dir))
	if err != nil {
		return s.dir.writeError(err)
	}
	// What is written goes to the log, and later to a table.
	if usage.AvailBytes < margin*s.memTable+2*uint64(size) {
		return s.dir.diskFull()
	}
	return nil
}

// admit fails if the disk has no room for a batch.
func (s *store) admit(writes *pebble.Batch) error {
	err := s.needSpace(recordMargin, writes.Len())
	if err != nil && s.isUpkeep(writes) {
		err = s.needSpace(upkeepMargin, writes.Len())
	}
	if errors.Is(err, ErrDiskFull) {
		s.reclaim()
	}
	return err
}

// reclaim compacts the store in the background, for at most a tenth of the time.
// Pebble frees what was deleted only as writes come in, and those are refused.
// The caller must be a user of the store.
func (s *store) reclaim() {
	// It begins with a new log, which Pebble cannot do without.
	if s.needSpace(compactionMargin, 0) != nil || !s.reclaiming.TryLock() {
		return
	}
	s.users.Go(func() {
		defer s.reclaiming.Unlock()
		began := time.Now()
		_ = s.compact(s.life) // a failure is logged as upkeep
		select {
		case <-time.After(compactionPause + 9*time.Since(began)):
		case <-s.life.Done():
		}
	})
}

// CollectGarbage implements datastore.GCDatastore: it gives the space of what has been
// deleted back to the disk.
func (s *store) CollectGarbage(ctx context.Context) error {
	if err := s.enter(); err != nil {
		return err
	}
	defer s.users.Done()
	if err := s.needSpace(compactionMargin, 0); err != nil {
		return err
	}
	return s.compact(ctx)
}

// compactionPiece is about how many bytes of tables one compaction takes in.
const compactionPiece = 64 << 20

// compact goes piece by piece. So it needs little room, and the compactions that writes depend on get their turns.
func (s *store) compact(ctx context.Context) error {
	levels, err := s.db.SSTables()
	if err != nil {
		return err
	}
	from, size := []byte("/"), uint64(0)
	for _, table := range levels[len(levels)-1] { // the last level has most of the bytes, in order
		if size += table.Size; size >= compactionPiece && bytes.Compare(from, table.Largest.UserKey) < 0 {
			if err := s.db.Compact(ctx, from, table.Largest.UserKey, false); err != nil {
				return err
			}
			from, size = table.Largest.UserKey, 0
		}
	}
	return s.db.Compact(ctx, from, []byte("0"), false) // '0' follows '/'
}

// Upkeep is what a peer must write in order to start, to vote or to delete: its notes,
// and tombstones in place of records.
const (
	// upkeepSize does not bind a tombstone, which is as long as its key and signature.
	upkeepSize = 512
	// upkeepGrowth is less than a signature, so no new record passes.
	upkeepGrowth = 63
)

func (s *store) isUpkeep(writes *pebble.Batch) bool {
	for reader := writes.Reader(); ; {
		_, key, value, more, err := reader.Next()
		if !more {
			return err == nil
		}
		if !rows.IsNote(key) && s.takesRoom(key, value) {
			return false
		}
	}
}

// takesRoom reports whether a row is more than a tombstone in place of an earlier one.
func (s *store) takesRoom(key, value []byte) bool {
	if len(value) > upkeepSize && !rows.IsTombstone(key, value) {
		return true
	}
	return len(value) > upkeepGrowth && len(value) > upkeepGrowth+s.sizeOf(key)
}

// sizeOf returns 0 for a value that is absent or cannot be read.
func (s *store) sizeOf(key []byte) int {
	value, closer, err := s.db.Get(key)
	if err != nil {
		return 0
	}
	_ = closer.Close() // only the length is used
	return len(value)
}

// frugalFS keeps compactions, which copy before they delete, from taking the
// space that the log needs.
type frugalFS struct {
	vfs.FS
	store *store
}

func (f frugalFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := f.FS.Create(name, category)
	if err != nil || category != "pebble-compaction" {
		return file, err
	}
	return &frugalFile{File: file, store: f.store}, nil
}

type frugalFile struct {
	vfs.File
	store *store
	err   error
}

// compactionPause follows a compaction that had no room. Pebble retries at once.
const compactionPause = time.Second

func (f *frugalFile) Write(b []byte) (int, error) {
	if f.err == nil {
		if f.err = f.store.needSpace(compactionMargin, len(b)); f.err == nil {
			return f.File.Write(b)
		}
		time.Sleep(compactionPause)
	}
	return 0, f.err
}
