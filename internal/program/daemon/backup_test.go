package daemon

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/node/folder"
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

func TestABackupReplacesOnlyABackup(t *testing.T) {
	dir, path := folder.Dir(t.TempDir()), filepath.Join(t.TempDir(), "file")
	backUp := func(path string) error { return BackupToFile(t.Context(), dir, time.Minute, path, io.Discard) }
	_, err := dir.Identity()
	if err := errors.Join(err, os.WriteFile(path, nil, 0o600), backUp(path), backUp(path), os.WriteFile(path, []byte("notes"), 0o600)); err != nil {
		t.Fatal(err)
	}
	err = backUp(path)
	if text, _ := os.ReadFile(path); err == nil || string(text) != "notes" {
		t.Errorf("over another file: %v, which now holds %.20q", err, text)
	}
	if err := backUp(filepath.Join(string(dir), "settings.json")); err == nil {
		t.Error("the backup took the place of a file that the folder has yet to write")
	}
}
