package folder

import (
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Pebble ends the process when it cannot write its log, so the store stops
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
