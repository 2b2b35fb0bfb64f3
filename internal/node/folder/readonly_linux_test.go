package folder

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/ipfs/go-datastore"
)

// stats returns what the system knows of the folder and of all in it.
func stats(t *testing.T, d Dir) map[string]syscall.Stat_t {
	t.Helper()
	all := map[string]syscall.Stat_t{}
	if err := filepath.WalkDir(string(d), func(path string, _ fs.DirEntry, err error) error {
		var stat syscall.Stat_t
		err = errors.Join(err, syscall.Lstat(path, &stat))
		stat.Atim = syscall.Timespec{}
		all[path] = stat
		return err
	}); err != nil {
		t.Fatal(err)
	}
	return all
}

func TestABackupOfAStoppedPeerChangesNothing(t *testing.T) {
	key := datastore.NewKey("/a")
	running := Dir(t.TempDir())
	f, err := running.Open()
	must(t, err)
	must(t, errors.Join(f.store.Put(t.Context(), key, []byte("v")), f.store.Sync(t.Context(), key)))
	crashed := Dir(t.TempDir())
	must(t, errors.Join(os.CopyFS(string(crashed), os.DirFS(string(running))), f.Close()))

	for _, d := range []Dir{running, crashed} {
		before := stats(t, d)
		var backup bytes.Buffer
		must(t, d.Backup(t.Context(), &backup))
		if after := stats(t, d); !maps.Equal(before, after) {
			t.Errorf("the folder was\n%v\nand is\n%v", before, after)
		}
		restored := Dir(t.TempDir())
		must(t, restored.Restore(t.Context(), &backup))
		f, err := restored.Open()
		must(t, err)
		if value, err := f.store.Get(t.Context(), key); string(value) != "v" {
			t.Errorf("restored %q, %v", value, err)
		}
		must(t, f.Close())
	}
}

func TestRootLeavesAServicesFolderToTheService(t *testing.T) {
	const service = 4242
	original, d := Dir(t.TempDir()), Dir(t.TempDir())
	if err := os.Chown(string(d), service, service); err != nil {
		t.Skip("this needs root")
	}
	var backup bytes.Buffer
	_, err := original.Identity()
	must(t, errors.Join(err, original.Backup(t.Context(), &backup)))
	for i, step := range []func() error{
		func() error { return d.Restore(t.Context(), &backup) },
		func() error { _, err := d.Token(); return err },
		func() error { f, err := d.Open(); must(t, err); return f.Close() },
	} {
		err := step()
		for path, stat := range stats(t, d) {
			if stat.Uid != service {
				err = errors.Join(err, fmt.Errorf("after step %d, %s is root's", i, path))
			}
		}
		must(t, err)
	}
}
