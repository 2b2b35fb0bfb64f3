package folder

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/gofrs/flock"
)

// Backup is [Folder.Backup] for a folder that no daemon has open. It changes nothing
// there, so the folder may be read-only, or another user's.
func (d Dir) Backup(ctx context.Context, w io.Writer) error {
	if err := d.checkFormat(); err != nil {
		return err
	}
	key, err := os.ReadFile(d.path(keyFile))
	switch {
	case errors.Is(err, fs.ErrNotExist) && d.has(storeDir):
		return d.lacksKey()
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("there is no peer in %s to back up; name its data folder with --dir", d)
	case err != nil:
		return fmt.Errorf("%w; run the backup as the folder's owner", err)
	}
	if _, err := d.parseKey(key); err != nil {
		return err
	}
	if d.has(lockFile) {
		lock := flock.New(d.path(lockFile), flock.SetFlag(os.O_RDONLY))
		defer func() { _ = lock.Close() }()
		if free, err := lock.TryRLock(); err != nil {
			return err
		} else if !free {
			return fmt.Errorf("the data folder %s is %w, which has just started; try again", d, ErrLocked)
		}
	}
	if !d.has(storeDir) { // it has never run
		return d.archive(ctx, w, nil)
	}
	s, err := readStore(d)
	if err != nil {
		return err
	}
	defer s.end()
	return errors.Join(d.archive(ctx, w, s), s.db.Close())
}

// readStore opens a store for reading. Its caller closes the database, and leaves the seal.
func readStore(d Dir) (_ *store, err error) {
	if err := d.checkSeal(); err != nil {
		return nil, err
	}
	s := &store{dir: d, disk: vfs.Default}
	s.health, s.endHealth = context.WithCancelCause(context.Background())
	options := s.options()
	options.ReadOnly, options.FS = true, unlockedFS{vfs.Default}
	if s.db, err = pebble.Open(d.path(storeDir), options); errors.Is(err, fs.ErrPermission) {
		return nil, s.readError(err)
	} else if err != nil {
		return nil, openError(d, err)
	}
	s.life, s.end = context.WithCancel(context.Background())
	return s, nil
}

// unlockedFS spares Pebble's own lock, which it writes even to read. The folder's lock stands in.
type unlockedFS struct{ vfs.FS }

func (unlockedFS) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }
