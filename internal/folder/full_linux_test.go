package folder

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/skipgraph/skipgraph/internal/testnet"
)

// smallDisk mounts a file system of 16 MiB, which takes root.
func smallDisk(t *testing.T) string {
	testnet.Long(t)
	path := t.TempDir()
	must(t, syscall.Mount("tmpfs", path, "tmpfs", 0, "size=16m"))
	t.Cleanup(func() { must(t, syscall.Unmount(path, syscall.MNT_DETACH)) })
	return path
}

func TestFillingTheDisk(t *testing.T) {
	d := Dir(smallDisk(t))
	f := open(t, d)
	var stored int
	var err error
	for ; stored < 100_000; stored++ {
		if err = f.store.Put(t.Context(), keyOf(stored), valueOf(stored)); err != nil {
			break
		}
	}
	wantError(t, err, ErrDiskFull, "free some space")
	t.Logf("the disk was full after %d records", stored)
	wantCount(t, f, stored)
	must(t, f.Close())

	f = open(t, d)
	wantCount(t, f, stored)
	must(t, f.store.Delete(t.Context(), keyOf(stored-1)))
}

func TestAnotherProgramFillsTheDisk(t *testing.T) {
	disk := smallDisk(t)
	d, hog := Dir(filepath.Join(disk, "data")), filepath.Join(disk, "hog")
	f := open(t, d)
	fill(t, f, 0, 100)
	if err := os.WriteFile(hog, make([]byte, 16<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	wantError(t, f.store.Put(t.Context(), keyOf(100), valueOf(100)), ErrDiskFull)
	wantError(t, f.SaveSettings(Settings{Network: "photos"}), ErrDiskFull)
	wantCount(t, f, 100)
	must(t, f.Close())
	_, err := d.Open()
	wantError(t, err, ErrDiskFull)

	must(t, os.Remove(hog))
	f = open(t, d)
	fill(t, f, 100, 200)
	wantCount(t, f, 200)
}
