package folder

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestFillingTheDisk(t *testing.T) {
	d := Dir(testnet.SmallDisk(t))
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
	disk := testnet.SmallDisk(t)
	d, hog := Dir(filepath.Join(disk, "data")), filepath.Join(disk, "hog")
	f := open(t, d)
	fill(t, f, 0, 100)
	if err := os.WriteFile(hog, make([]byte, testnet.SmallDiskSize), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	wantError(t, f.store.Put(t.Context(), keyOf(100), valueOf(100)), ErrDiskFull)
	wantError(t, f.SaveSettings(photos), ErrDiskFull)
	wantCount(t, f, 100)
	must(t, f.Close())
	_, err := d.Open()
	wantError(t, err, ErrDiskFull)

	must(t, os.Remove(hog))
	f = open(t, d)
	fill(t, f, 100, 200)
	wantCount(t, f, 200)
}

// Scattered keys make every compaction rewrite most of the store.
func TestCompactionsLeaveRoomForTheLog(t *testing.T) {
	f := open(t, Dir(testnet.SmallDisk(t)))
	order := rand.Perm(100_000)
	stored := slices.IndexFunc(order, func(i int) bool { return f.store.Put(t.Context(), keyOf(i), valueOf(i)) != nil })

	least, done := uint64(testnet.SmallDiskSize), make(chan error, 1)
	go func() { done <- f.store.db.Compact(t.Context(), []byte("/"), []byte("0"), false) }()
	for len(done) == 0 {
		usage, err := vfs.Default.GetDiskUsage(string(f.Dir))
		must(t, err)
		least = min(least, usage.AvailBytes)
	}
	if err := <-done; err != nil {
		wantError(t, err, ErrDiskFull)
	}
	if least < f.store.memTable {
		t.Errorf("only %d bytes were free at one moment", least)
	}

	for _, i := range order[:stored] {
		testnet.Eventually(t, testnet.Patience, func() error { return f.store.Delete(t.Context(), keyOf(i)) })
	}
	testnet.Eventually(t, testnet.Patience, func() error { return f.store.Put(t.Context(), keyOf(0), valueOf(0)) })
}
