package testnet

import (
	"fmt"
	"syscall"
	"testing"
)

// SmallDiskSize is the size of a [SmallDisk], in bytes.
const SmallDiskSize = 16 << 20

// SmallDisk mounts a file system for a test to fill, and returns its path. It
// makes the test a [Long] one, which needs root.
func SmallDisk(t testing.TB) string {
	t.Helper()
	Long(t)
	path := t.TempDir()
	if err := syscall.Mount("tmpfs", path, "tmpfs", 0, fmt.Sprint("size=", SmallDiskSize)); err != nil {
		t.Fatalf("this test needs the right to mount a tmpfs: %v", err)
	}
	t.Cleanup(func() {
		if err := syscall.Unmount(path, syscall.MNT_DETACH); err != nil {
			t.Error(err)
		}
	})
	return path
}
