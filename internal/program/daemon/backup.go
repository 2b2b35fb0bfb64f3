package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/skipgraph/skipgraph/internal/node/folder"
)

// Backup writes the folder's identity, settings and records to w, through its
// daemon if one is running.
func Backup(ctx context.Context, dir folder.Dir, timeout time.Duration, w io.Writer) error {
	if dir.Locked() {
		client, err := Connect(ctx, dir, timeout, false)
		if err != nil {
			return err
		}
		defer client.Close()
		return client.Backup(ctx, w)
	}
	return dir.Backup(ctx, w)
}

// BackupToFile is Backup to a file that only its owner can read. It replaces only
// an earlier backup, and only by a whole one. It copies what it writes to meter.
func BackupToFile(ctx context.Context, dir folder.Dir, timeout time.Duration, path string, meter io.Writer) error {
	if dir.Owns(path) {
		return fmt.Errorf("%s is part of the data folder; name another file", path)
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file; name one, or - for standard output", path)
	} else if err == nil && info.Size() > 0 && !folder.IsBackup(path) {
		return fmt.Errorf("%s exists, and cannot be read as a backup; name another file, or delete that one", path)
	}
	return replaceFile(path, func(w io.Writer) error { return Backup(ctx, dir, timeout, io.MultiWriter(w, meter)) }, folder.SyncDir)
}

// replaceFile returns once both the content and the name would survive a power cut.
func replaceFile(path string, write func(io.Writer) error, syncDir func(string) error) error {
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+"-*")
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, cmp.Or(errors.Unwrap(err), err))
	}
	defer func() { _ = os.Remove(file.Name()) }() // gone already after the rename
	if err := errors.Join(write(file), file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	// A drop folder can be written to but not opened, and the file is whole all the same.
	if err := syncDir(filepath.Dir(path)); err != nil && !errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("%s is written, but may not survive a power cut: %w", path, err)
	}
	return nil
}
