package importer

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

// sizeField begins the value of a file's record.
const sizeField = `{"size":`

// walkFolder emits the path of each regular file, relative to root and with
// forward slashes. A subfolder that cannot be read is an error: passing over it
// would make a sync withdraw its names.
func (in Input) walkFolder(root string, emit emit) error {
	root, err := filepath.EvalSymlinks(root)
	if err != nil {
		return err
	}
	irregular := 0
	err = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		if path == root {
			return fmt.Errorf("%s is not a folder", root)
		}
		if !entry.Type().IsRegular() {
			irregular++
			return nil
		}
		return emitFile(root, path, entry, emit)
	})
	if err == nil && irregular > 0 {
		in.note(fmt.Sprintf("passed over symbolic links and special files: %d", irregular))
	}
	return err
}

func emitFile(root, path string, entry fs.DirEntry, emit emit) error {
	info, err := entry.Info()
	if errors.Is(err, fs.ErrNotExist) {
		return nil // removed since its folder was read
	}
	if err != nil {
		return err
	}
	name, err := filepath.Rel(root, path)
	if err == nil {
		err = emit(row.Row{Name: filepath.ToSlash(name), Value: fmt.Appendf(nil, "%s%d}", sizeField, info.Size())})
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}
