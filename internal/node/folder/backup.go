package folder

import (
	"archive/tar"
	"compress/gzip"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

// A backup is a gzipped tar archive: the small files, format first, and then
// the store's keys and values in entries of about chunkSize bytes. It owes
// nothing to Pebble's own formats.
const (
	chunkPrefix = "records/"
	chunkSize   = 1 << 20
)

var backedUp = []string{formatFile, keyFile, keyringFile, settingsFile, memoryFile}

// Backup writes the identity, the keys, the settings and the records as they are at this
// moment. Writes go on meanwhile.
func (f *Folder) Backup(ctx context.Context, w io.Writer) error { return f.archive(ctx, w, f.store) }

// IsBackup reports whether a file begins as a backup does.
func IsBackup(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }()
	unzipped, err := gzip.NewReader(file)
	if err != nil {
		return false
	}
	first, err := tar.NewReader(unzipped).Next()
	return err == nil && first.Name == formatFile
}

// archive writes a backup. The store is nil if the folder has none.
func (d Dir) archive(ctx context.Context, w io.Writer, s *store) error {
	zipped, err := gzip.NewWriterLevel(w, gzip.BestSpeed)
	if err != nil {
		return err
	}
	archive := tar.NewWriter(zipped)
	for _, name := range backedUp {
		content, err := os.ReadFile(d.path(name))
		if missing := errors.Is(err, fs.ErrNotExist); missing && name == formatFile {
			content = fmt.Appendln(nil, Format)
		} else if missing {
			continue
		} else if err != nil {
			return err
		}
		if err := addEntry(archive, name, content); err != nil {
			return err
		}
	}
	if s != nil {
		if err := addRecords(ctx, archive, s); err != nil {
			return err // with no ending, what was written cannot pass for a backup
		}
	}
	return errors.Join(archive.Close(), zipped.Close())
}

func addRecords(ctx context.Context, archive *tar.Writer, s *store) error {
	var chunk []byte
	chunks := 0
	flush := func() error {
		chunks++
		err := addEntry(archive, fmt.Sprintf("%s%06d", chunkPrefix, chunks), chunk)
		chunk = chunk[:0]
		return errors.Join(err, ctx.Err())
	}
	for entry, err := range datastore.QueryIter(ctx, s, query.Query{}) {
		if err != nil {
			return err
		}
		chunk = appendField(appendField(chunk, []byte(entry.Key)), entry.Value)
		if len(chunk) >= chunkSize {
			if err := flush(); err != nil {
				return err
			}
		}
	}
	return flush()
}

func addEntry(archive *tar.Writer, name string, content []byte) error {
	header := tar.Header{Name: name, Mode: 0o600, Size: int64(len(content)), ModTime: time.Now()}
	if err := archive.WriteHeader(&header); err != nil {
		return err
	}
	_, err := archive.Write(content)
	return err
}

func appendField(dst, field []byte) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(field))), field...)
}

func cutField(src []byte) (field, rest []byte, ok bool) {
	size, n := binary.Uvarint(src)
	if n <= 0 || size > uint64(len(src)-n) {
		return nil, nil, false
	}
	return src[n : n+int(size)], src[n+int(size):], true
}
