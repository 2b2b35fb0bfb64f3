package folder

import (
	"errors"
	"os"
	"slices"
)

// startFiles are what a start makes before it joins, in the order of their removal: a store
// without its key would pass for damage.
var startFiles = []string{sealFile, storeDir, memoryFile, settingsFile, tokenFile, apiPortFile, keyFile, formatFile}

// Undoer comes before a start. If the folder has no identity yet, the function that it returns
// removes what the start has made, so that a restore can still fill the folder. It removes
// nothing from one that has joined a network or been given keys since.
func Undoer(d Dir) (undo func() error) {
	if d == "" || d.has(keyFile) || d.has(storeDir) {
		return func() error { return nil }
	}
	existed, made := d.has("."), slices.DeleteFunc(slices.Clone(startFiles), d.has)
	return func() error {
		if !d.has(formatFile) {
			return nil
		}
		lock, err := d.acquire()
		if err != nil {
			return err
		}
		removed, err := removeUnused(d, made)
		if err = errors.Join(err, lock.Close()); err != nil || !removed {
			return err
		}
		if !existed {
			_ = os.Remove(string(d)) // it stays if somebody has put a file there
		}
		return nil
	}
}

// removeUnused needs the folder's lock.
func removeUnused(d Dir, names []string) (removed bool, err error) {
	memory, err := d.Memory()
	if err != nil || memory.Joined.Network != "" || d.has(keyringFile) {
		return false, err
	}
	for _, name := range names {
		if err := os.RemoveAll(d.path(name)); err != nil {
			return false, err
		}
	}
	_ = d.remove(lockFile) // Windows keeps a file that is open, which does no harm
	return true, nil
}
