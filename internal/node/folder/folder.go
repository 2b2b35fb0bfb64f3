// Package folder keeps a peer's data folder: its identity, settings and
// records. docs/data-folder.md describes the layout.
//
// A [Dir] reads and writes the small files, and may be used while a daemon
// runs. [Dir.Open] takes the folder's lock, and gives the store.
package folder

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/gofrs/flock"
	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/crypto"
)

// Format is the version of the layout that this release writes.
// It also reads format 1, whose store has no descriptors of buckets.
const Format = 2

const (
	formatFile   = "format"
	lockFile     = "lock"
	keyFile      = "identity.key"
	tokenFile    = "token"
	apiFile      = "api"
	apiPortFile  = "api.port"
	settingsFile = "settings.json"
	memoryFile   = "peer.json"
	storeDir     = "store"
	sealFile     = "store.sums"
)

// The causes that callers may want to tell apart, with [errors.Is].
var (
	ErrLocked   = errors.New("in use by another daemon")
	ErrNoDaemon = errors.New("no daemon is running")
	ErrNewer    = errors.New("written by a newer release of skipgraph")
	ErrDamaged  = errors.New("damaged")
	ErrDiskFull = errors.New("the disk is full")
)

// Dir is the path of a data folder, which need not exist yet.
type Dir string

// Default returns $SKIPGRAPH_DIR, or else a folder among the user's data.
func Default() (Dir, error) {
	if dir := os.Getenv("SKIPGRAPH_DIR"); dir != "" {
		return Dir(dir), nil
	}
	base, err := userData()
	if err != nil {
		return "", fmt.Errorf("no place for the data folder (%w); give --dir or set SKIPGRAPH_DIR", err)
	}
	return Dir(filepath.Join(base, "skipgraph")), nil
}

func userData() (string, error) {
	switch runtime.GOOS {
	case "windows":
		return os.UserCacheDir() // %LocalAppData%: an identity must not roam between machines
	case "darwin":
		return os.UserConfigDir()
	}
	if dir := os.Getenv("XDG_DATA_HOME"); filepath.IsAbs(dir) {
		return dir, nil
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".local", "share"), err
}

// Folder is a data folder that this process holds the lock of.
type Folder struct {
	Dir
	key   crypto.PrivKey
	lock  *flock.Flock
	store *store
}

// Open locks the folder and opens its store, making whatever is missing.
func (d Dir) Open() (*Folder, error) {
	lock, err := d.acquire()
	if err != nil {
		return nil, err
	}
	f := &Folder{Dir: d, lock: lock}
	if err := f.load(); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return f, nil
}

func (f *Folder) load() (err error) {
	// A daemon that was killed left its address, where anyone may listen by now.
	if err := f.remove(apiFile); err != nil {
		return err
	}
	if f.key, err = f.Identity(); err != nil {
		return err
	}
	if f.store, err = openStore(f.Dir, vfs.Default); err != nil {
		return err
	}
	if err := f.markFormat(); err != nil {
		return errors.Join(err, f.store.Close())
	}
	return nil
}

// Key returns the peer's private key.
func (f *Folder) Key() crypto.PrivKey { return f.key }

// Datastore returns the store, which the folder closes. A write followed by
// Sync survives a crash of the process or the machine.
func (f *Folder) Datastore() datastore.Batching { return f.store }

// Health ends, with the cause, when a write has failed in such a way that the
// store is of no use until the folder is opened again.
func (f *Folder) Health() context.Context { return f.store.health }

// Close closes the store and gives up the lock.
func (f *Folder) Close() error {
	err := errors.Join(f.remove(apiFile), f.store.Close())
	f.keepOwner(storeDir)
	return errors.Join(err, f.lock.Close())
}

// lockPatience covers a command that is probing the lock, and a killed daemon
// that the system has not finished with.
const lockPatience = time.Second

func (d Dir) acquire() (*flock.Flock, error) {
	if err := d.prepare(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), lockPatience)
	defer cancel()
	lock := flock.New(d.path(lockFile))
	switch _, err := lock.TryLockContext(ctx, lockPatience/50); {
	case errors.Is(err, context.DeadlineExceeded):
		return nil, fmt.Errorf("the data folder %s is %w; stop that one, or give this one its own folder with --dir", d, ErrLocked)
	case err != nil:
		return nil, d.writeError(err)
	}
	d.keepOwner(lockFile)
	return lock, nil
}

// Locked reports whether a process has the folder open.
func (d Dir) Locked() bool {
	probe := flock.New(d.path(lockFile), flock.SetFlag(os.O_RDONLY))
	free, err := probe.TryRLock()
	_ = probe.Close() // nothing was written
	return err == nil && !free
}

// prepare makes the folder if need be, and refuses one that it cannot read.
func (d Dir) prepare() error {
	if d.has(formatFile) {
		return d.checkFormat()
	}
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return d.writeError(err)
	}
	return d.write(formatFile, fmt.Appendln(nil, Format))
}

// markFormat comes before any write to the store, which an earlier release would then misread.
func (d Dir) markFormat() error {
	if format, err := formatOf(d); err != nil || format == Format {
		return err
	}
	return d.write(formatFile, fmt.Appendln(nil, Format))
}

func (d Dir) checkFormat() error {
	_, err := formatOf(d)
	return err
}

// formatOf returns 0 for a folder that has none yet, and an error for one that it cannot read.
func formatOf(d Dir) (int, error) {
	text, err := os.ReadFile(d.path(formatFile))
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	format, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil || format < 1 {
		return 0, d.damaged(fmt.Errorf("the file %q holds no version number", formatFile))
	}
	if format > Format {
		return 0, fmt.Errorf("the data folder %s was %w (format %d; this release reads %d); upgrade skipgraph, or use another folder with --dir",
			d, ErrNewer, format, Format)
	}
	return format, nil
}

func (d Dir) damaged(cause error) error {
	return fmt.Errorf("the data folder %s is %w (%w); nothing was removed from it: restore a backup into a new folder, or copy %s alone to one to keep the identity",
		d, ErrDamaged, cause, keyFile)
}
