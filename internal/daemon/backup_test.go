package daemon

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestABackupsDirectoryIsSyncedAfterTheRename(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "backup")
	err := replaceFile(path, func(io.Writer) error { return nil }, func(synced string) error {
		if _, err := os.Stat(path); err != nil || synced != dir {
			t.Errorf("synced %s, with the file not in place there: %v", synced, err)
		}
		return syscall.EIO
	})
	if !errors.Is(err, syscall.EIO) {
		t.Errorf("got %v, want the error of the sync", err)
	}
}
