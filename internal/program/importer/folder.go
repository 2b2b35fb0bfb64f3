package importer

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

// fileValue is the value of a file's record.
type fileValue struct {
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
	CID    string `json:"cid,omitempty"`
}

// sizeField begins every fileValue.
const sizeField = `{"size":`

// walkFolder emits the path of each regular file, relative to root and with
// forward slashes. A file or subfolder that cannot be read is an error: passing
// over it would make a sync withdraw its names.
func (in Input) walkFolder(root string, emit emit) error {
	root, err := filepath.EvalSymlinks(root)
	if err != nil {
		return err
	}
	irregular, hidden := 0, 0
	err = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return unreadable(err)
		}
		name, err := filepath.Rel(root, path)
		name = filepath.ToSlash(name)
		switch {
		case err != nil:
			return err
		case path == root && !entry.IsDir():
			return fmt.Errorf("%s is not a folder", root)
		case path == root:
		case in.Exclude.covers(name):
			return skip(entry)
		case !in.Hidden && strings.HasPrefix(entry.Name(), "."):
			hidden++
			return skip(entry)
		case entry.Type().IsRegular():
			return in.emitFile(path, name, emit)
		case !entry.IsDir():
			irregular++
		}
		return nil
	})
	if err == nil && hidden > 0 {
		in.note(fmt.Sprintf("left out dot files and dot folders: %d; --hidden publishes them", hidden))
	}
	if err == nil && irregular > 0 {
		in.note(fmt.Sprintf("passed over symbolic links and special files: %d", irregular))
	}
	return err
}

func skip(entry fs.DirEntry) error {
	if entry.IsDir() {
		return fs.SkipDir
	}
	return nil
}

func unreadable(err error) error {
	return fmt.Errorf("%w; make it readable, or leave it out with --exclude", err)
}

func (in Input) emitFile(path, name string, emit emit) error {
	value, err := in.describeFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil // removed since its folder was read
	}
	if err != nil {
		return unreadable(err)
	}
	if err := emit(row.Row{Name: name, Value: value}); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// describeFile reads the file once, so that its size and its hashes are of the same bytes.
func (in Input) describeFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	var value fileValue
	hash := sha256.New()
	if in.CID {
		value.CID, err = cidOf(io.TeeReader(file, hash))
	} else {
		_, err = io.Copy(hash, file)
	}
	if err != nil {
		return nil, err
	}
	if value.Size, err = file.Seek(0, io.SeekCurrent); err != nil {
		return nil, err
	}
	value.SHA256 = hex.EncodeToString(hash.Sum(nil))
	return json.Marshal(value)
}
