package folder

import (
	"archive/tar"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/ipfs/go-datastore"

	rows "github.com/skipgraph/skipgraph/internal/core/store"
)

// maxEntry bounds the memory that a backup can ask for.
const maxEntry = 64 << 20

// Restore fills a folder that has no identity yet from a backup. Nothing is
// put in place until the whole backup has been read and found sound.
func (d Dir) Restore(ctx context.Context, backup io.Reader) error {
	lock, err := d.acquire()
	if err != nil {
		return err
	}
	return errors.Join(d.restore(ctx, backup), lock.Close())
}

func (d Dir) restore(ctx context.Context, backup io.Reader) error {
	if d.has(keyFile) || d.has(keyringFile) || d.has(storeDir) {
		return fmt.Errorf("the data folder %s belongs to a peer already, and a restore overwrites nothing; name a new folder with --dir", d)
	}
	staging := Dir(d.path(".restoring"))
	if err := errors.Join(os.RemoveAll(string(staging)), os.Mkdir(string(staging), 0o700)); err != nil {
		return d.writeError(err)
	}
	defer func() { _ = os.RemoveAll(string(staging)) }() // or the next restore does

	s, err := openStore(staging, vfs.Default)
	if err != nil {
		return err
	}
	if err := errors.Join(unpack(ctx, backup, s), s.Close()); err != nil {
		return cmp.Or(context.Cause(ctx), err) // an interrupted read says nothing of the backup
	}
	if _, err := staging.Identity(); err != nil {
		return notBackup(errors.New("it holds no sound identity"))
	}
	if err := d.markFormat(); err != nil {
		return err
	}
	// Move the store before the key. After a crash between the two, a folder with no
	// key refuses to open, whereas one with no store would pass for an empty peer.
	for _, name := range []string{settingsFile, memoryFile, storeDir, sealFile, keyringFile, keyFile} {
		if staging.has(name) {
			if err := os.Rename(staging.path(name), d.path(name)); err != nil {
				return d.writeError(err)
			}
			d.keepOwner(name)
		}
	}
	return SyncDir(string(d))
}

func unpack(ctx context.Context, backup io.Reader, s *store) error {
	zipped, err := gzip.NewReader(backup)
	if err != nil {
		return notBackup(err)
	}
	archive := tar.NewReader(zipped)
	for ctx.Err() == nil {
		name, content, err := nextEntry(archive)
		if errors.Is(err, io.EOF) {
			// gzip checks its checksum on reaching the end.
			if _, err := io.Copy(io.Discard, zipped); err != nil {
				return notBackup(err)
			}
			return s.Sync(ctx, datastore.Key{})
		} else if err != nil {
			return notBackup(err)
		}
		if err := unpackEntry(ctx, s, name, content); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func nextEntry(archive *tar.Reader) (name string, content []byte, err error) {
	header, err := archive.Next()
	if err != nil {
		return "", nil, err
	}
	if header.Size > maxEntry {
		return "", nil, fmt.Errorf("%q is too large", header.Name)
	}
	content, err = io.ReadAll(archive)
	return header.Name, content, err
}

func unpackEntry(ctx context.Context, s *store, name string, content []byte) error {
	switch {
	case name == formatFile:
		if err := s.dir.write(name, content); err != nil {
			return err
		}
		if err := s.dir.checkFormat(); errors.Is(err, ErrNewer) {
			return fmt.Errorf("the backup was %w; upgrade skipgraph to restore it", ErrNewer)
		} else if err != nil {
			return notBackup(errors.New("it has no format version"))
		}
		return nil
	case !s.dir.has(formatFile):
		return notBackup(errors.New("it has no format version"))
	case slices.Contains(backedUp, name):
		return s.dir.write(name, content)
	case strings.HasPrefix(name, chunkPrefix):
		return unpackChunk(ctx, s, content)
	default:
		return notBackup(fmt.Errorf("it holds %q", name))
	}
}

func unpackChunk(ctx context.Context, s *store, chunk []byte) error {
	b := s.newBatch()
	for len(chunk) > 0 {
		key, rest, _ := cutField(chunk)
		value, rest, ok := cutField(rest)
		if !ok || !strings.HasPrefix(string(key), "/") {
			return notBackup(errors.New("a record is cut short"))
		}
		chunk = rest
		if rows.IsIdentity(key) {
			continue // the copy has forgotten what the store promised since, so it must not vote in its name
		}
		if err := b.writes.Set(key, value, nil); err != nil {
			return err
		}
	}
	return b.Commit(ctx)
}

func notBackup(cause error) error {
	return fmt.Errorf("the file is not a skipgraph backup, or is %w (%w); nothing was restored", ErrDamaged, cause)
}
