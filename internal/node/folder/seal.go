package folder

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// A seal holds a checksum for each of a closed store's logs, by file name.
//
// Pebble takes damage at the end of a log for a write torn by a crash, drops
// the rest, and deletes the tables that it no longer knows. After an orderly
// stop nothing can be torn, so the seal lets us refuse instead. Tables need
// none: Pebble checks each block that it reads.
type seal map[string]string

func (d Dir) sealStore() error {
	entries, err := os.ReadDir(d.path(storeDir))
	if err != nil {
		return err
	}
	sums := seal{}
	for _, entry := range entries {
		if name := entry.Name(); strings.HasPrefix(name, "MANIFEST-") || strings.HasSuffix(name, ".log") {
			if sums[name], err = checksum(filepath.Join(d.path(storeDir), name)); err != nil {
				return err
			}
		}
	}
	if err := writeJSON(d, sealFile, sums); !errors.Is(err, ErrDiskFull) {
		return err
	}
	return nil // the store is whole without a seal, as after a crash
}

// unsealStore checks the seal, if there is one, and removes it.
func (d Dir) unsealStore() error {
	if err := d.checkSeal(); err != nil {
		return err
	}
	return errors.Join(d.remove(sealFile), SyncDir(string(d)))
}

func (d Dir) checkSeal() error {
	sums, err := readJSON[seal](d, sealFile)
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(sums)) {
		switch sum, err := checksum(filepath.Join(d.path(storeDir), name)); {
		case errors.Is(err, fs.ErrNotExist):
			return d.damaged(fmt.Errorf("%s/%s is missing", storeDir, name))
		case err != nil:
			return err
		case sum != sums[name]:
			return d.damaged(fmt.Errorf("%s/%s has changed since the store was closed", storeDir, name))
		}
	}
	return nil
}

func checksum(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return fmt.Sprintf("%x", hash.Sum(nil)), errors.Join(err, file.Close())
}
