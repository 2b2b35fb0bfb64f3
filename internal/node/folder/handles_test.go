package folder

import (
	"errors"
	"io/fs"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

func TestAStoreThatTheSystemCannotOpenIsNotDamaged(t *testing.T) {
	d := newDir(t)
	f := openOn(t, d, vfs.Default)
	fill(t, f, 0, 10)
	must(t, f.store.Close())
	opens := []errorfs.OpKind{errorfs.OpOpen, errorfs.OpOpenDir, errorfs.OpList, errorfs.OpLock, errorfs.OpCreate}
	for cause, advice := range map[syscall.Errno]string{syscall.EMFILE: "ulimit -n", syscall.EIO: syscall.EIO.Error()} {
		for _, handles := range []int32{0, 1, 2, 4, 6} {
			var opened atomic.Int32
			_, err := openStore(d, errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
				if slices.Contains(opens, op.Kind) && opened.Add(1) > handles {
					return &fs.PathError{Op: "open", Path: op.Path, Err: cause}
				}
				return nil
			})))
			if !errors.Is(err, cause) || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), advice) {
				t.Errorf("%v after %d files: %v", cause, handles, err)
			}
		}
	}
}
