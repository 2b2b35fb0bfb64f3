package folder

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/skipgraph/skipgraph/internal/node/keyring"
)

func (d Dir) path(name string) string { return filepath.Join(string(d), name) }

func (d Dir) has(name string) bool {
	_, err := os.Stat(d.path(name))
	return err == nil
}

func (d Dir) remove(name string) error {
	if err := os.Remove(d.path(name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// write replaces a file. A crash leaves the old content or the new.
func (d Dir) write(name string, content []byte) error {
	return d.place(name, content, os.Rename)
}

// readOrCreate returns a file's content, which is fresh if there was none. Of
// two processes that race, both get the winner's.
func (d Dir) readOrCreate(name string, fresh []byte) ([]byte, error) {
	if !d.has(name) {
		if err := d.place(name, fresh, linkNew); err != nil {
			return nil, err
		}
	}
	return os.ReadFile(d.path(name))
}

func linkNew(from, to string) error {
	if err := os.Link(from, to); err == nil || errors.Is(err, fs.ErrExist) {
		return nil
	}
	return os.Rename(from, to) // a file system without links
}

// place writes a temporary file, private to its owner, and moves it to name.
// renameio does not serve: on Windows it writes in place, and it can only replace.
func (d Dir) place(name string, content []byte, move func(from, to string) error) error {
	tmp, err := os.CreateTemp(string(d), "."+name+"-*")
	if err != nil {
		return d.writeError(err)
	}
	defer func() { _ = os.Remove(tmp.Name()) }() // gone already after a rename
	_, err = tmp.Write(content)
	if err := errors.Join(err, tmp.Sync(), tmp.Close()); err != nil {
		return d.writeError(err)
	}
	d.keepOwner(filepath.Base(tmp.Name()))
	if err := move(tmp.Name(), d.path(name)); err != nil {
		return d.writeError(err)
	}
	return SyncDir(string(d))
}

// SyncDir makes a directory's list of files durable.
func SyncDir(path string) error {
	if runtime.GOOS == "windows" { // which cannot sync a folder
		return nil
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (d Dir) writeError(err error) error {
	if vfs.IsNoSpaceError(err) {
		return d.diskFull()
	}
	return fmt.Errorf("cannot write to the data folder %s: %w", d, withRemedy(err))
}

// withRemedy adds the next step to a lack of file handles, whose own words give none.
func withRemedy(err error) error {
	if errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) {
		return fmt.Errorf("%w; raise the limit on open files, with `ulimit -n` or systemd's LimitNOFILE", err)
	}
	return err
}

// openError tells a store that is damaged from one that the system keeps from opening.
func openError(d Dir, err error) error {
	_, ofSystem := errors.AsType[syscall.Errno](err)
	misshapen := errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.EISDIR)
	if !ofSystem || misshapen {
		return d.damaged(err)
	}
	return fmt.Errorf("cannot open the store in %s: %w", d, withRemedy(err))
}

func (d Dir) diskFull() error {
	return fmt.Errorf("cannot write to the data folder %s: %w; free some space and try again, nothing stored is lost", d, ErrDiskFull)
}

// readJSON returns the zero value for a file that does not exist.
func readJSON[T Memory | seal](d Dir, name string) (v T, err error) {
	if err := d.checkFormat(); err != nil {
		return v, err
	}
	text, err := os.ReadFile(d.path(name))
	if errors.Is(err, fs.ErrNotExist) {
		return v, nil
	} else if err != nil {
		return v, err
	}
	if err := json.Unmarshal(text, &v); err != nil {
		return v, fmt.Errorf("%s is %w (%w); mend or delete that file, which holds no records", d.path(name), ErrDamaged, err)
	}
	return v, nil
}

func writeJSON[T Settings | Memory | seal | keyring.Keyring](d Dir, name string, v T) error {
	text, err := json.MarshalIndent(v, "", "  ")
	if err != nil {
		return err
	}
	return d.write(name, append(text, '\n'))
}

// Owns reports whether a path names one of the folder's own files, or lies in its store.
func (d Dir) Owns(path string) bool {
	parent, err := os.Stat(filepath.Dir(path))
	liesIn := func(dir string) bool {
		info, statErr := os.Stat(dir)
		return err == nil && statErr == nil && os.SameFile(parent, info)
	}
	own := append([]string{lockFile, tokenFile, apiFile, apiPortFile, sealFile}, backedUp...)
	return liesIn(d.path(storeDir)) || liesIn(string(d)) && slices.Contains(own, filepath.Base(path))
}
