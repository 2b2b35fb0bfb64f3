package folder

import (
	"context"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// failStopFS turns a failed write to Pebble's log or manifest into what a crash
// would have left. Pebble must not see such an error: it panics, on any of its
// goroutines and with its locks in any state.
//
// So the first error goes to fail, and Pebble is told that the write succeeded.
// From then on no log or manifest changes, and no file is removed. The store
// looks at health after each write, and so acknowledges none that was dropped.
type failStopFS struct {
	vfs.FS
	health context.Context // ends at the first failure
	fail   func(error)
}

// attempt makes a change, unless one has failed before, and reports whether it was made.
func (f *failStopFS) attempt(change func() error) bool {
	if f.health.Err() != nil {
		return false
	}
	err := change()
	if err != nil {
		f.fail(err)
	}
	return err == nil
}

func (f *failStopFS) guard(open func() (vfs.File, error)) (file vfs.File, err error) {
	if !f.attempt(func() error { file, err = open(); return err }) {
		return vfs.NewMem().Create("discarded", vfs.WriteCategoryUnspecified)
	}
	return &failStopFile{file, f}, nil
}

func (f *failStopFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	// Pebble retries a table that it could not write, and ignores one that no manifest names.
	if filepath.Ext(name) == ".sst" {
		return f.FS.Create(name, category)
	}
	return f.guard(func() (vfs.File, error) { return f.FS.Create(name, category) })
}

func (f *failStopFS) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return f.guard(func() (vfs.File, error) { return f.FS.ReuseForWrite(from, to, category) })
}

func (f *failStopFS) OpenDir(name string) (vfs.File, error) {
	dir, err := f.FS.OpenDir(name)
	if err != nil {
		return nil, err
	}
	return &failStopFile{dir, f}, nil
}

func (f *failStopFS) Rename(from, to string) error {
	f.attempt(func() error { return f.FS.Rename(from, to) })
	return nil
}

func (f *failStopFS) Remove(name string) error {
	if f.health.Err() != nil {
		return nil
	}
	return f.FS.Remove(name)
}

type failStopFile struct {
	vfs.File
	fs *failStopFS
}

func (f *failStopFile) Write(b []byte) (int, error) {
	f.fs.attempt(func() error { _, err := f.File.Write(b); return err })
	return len(b), nil
}

func (f *failStopFile) Sync() error {
	f.fs.attempt(f.File.Sync)
	return nil
}

func (f *failStopFile) SyncData() error {
	f.fs.attempt(f.File.SyncData)
	return nil
}

func (f *failStopFile) SyncTo(length int64) (full bool, _ error) {
	f.fs.attempt(func() (err error) { full, err = f.File.SyncTo(length); return err })
	return full, nil
}

func (f *failStopFile) Close() error {
	if err := f.File.Close(); err != nil {
		f.fs.fail(err)
	}
	return nil
}
