package folder

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/ipfs/go-datastore"
)

// openOn opens a folder's store alone, on a disk of the test's making.
func openOn(t *testing.T, d Dir, disk vfs.FS) *Folder {
	t.Helper()
	_, err := d.Identity()
	must(t, err)
	s, err := openStore(d, disk)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return &Folder{Dir: d, store: s}
}

func TestOneFailedWriteStopsTheStore(t *testing.T) {
	syncs := []errorfs.OpKind{errorfs.OpFileSync, errorfs.OpFileSyncData}
	for name, fault := range map[string]struct {
		file  string
		kinds []errorfs.OpKind
	}{
		"writing the log":      {".log", []errorfs.OpKind{errorfs.OpFileWrite}},
		"syncing the log":      {".log", syncs},
		"beginning a log":      {".log", []errorfs.OpKind{errorfs.OpCreate, errorfs.OpReuseForWrite}},
		"writing the manifest": {"MANIFEST", []errorfs.OpKind{errorfs.OpFileWrite}},
		"syncing the manifest": {"MANIFEST", syncs},
	} {
		t.Run(name, func(t *testing.T) {
			var armed atomic.Bool
			f := openOn(t, newDir(t), errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
				if strings.Contains(op.Path, fault.file) && slices.Contains(fault.kinds, op.Kind) && armed.CompareAndSwap(true, false) {
					return syscall.EIO
				}
				return nil
			})))
			ctx, acknowledged := t.Context(), 100
			fill(t, f, 0, acknowledged)
			armed.Store(true)
			if errors.Join(f.store.Put(ctx, keyOf(100), valueOf(100)), f.store.Sync(ctx, datastore.Key{})) == nil {
				acknowledged++
			}
			must(t, f.store.db.Flush()) // begins a log, writes the manifest, and would remove the old log

			wantError(t, context.Cause(f.Health()), syscall.EIO, "cannot go on")
			wantError(t, f.store.Put(ctx, keyOf(101), valueOf(101)), syscall.EIO)
			wantError(t, f.store.Close(), syscall.EIO)
			if stored, err := count(t, open(t, f.Dir)); stored < acknowledged || err != nil {
				t.Errorf("%d records were acknowledged, and %d are there (%v)", acknowledged, stored, err)
			}
		})
	}
}
