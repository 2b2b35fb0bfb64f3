package folder

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/skipgraph/skipgraph/internal/node/keyring"
)

// keyringFile is apart from the store, so that the network key outlasts the loss of that.
const keyringFile = "keys.json"

// Keyring returns the folder's, which is empty at first.
func (d Dir) Keyring() (k keyring.Keyring, err error) {
	if err := d.checkFormat(); err != nil {
		return k, err
	}
	if _, err := os.Lstat(d.path(keyringFile)); errors.Is(err, fs.ErrNotExist) { // a broken link is a loss
		return k, nil
	}
	text, err := d.secret(keyringFile, nil)
	if err != nil {
		return k, err
	}
	if json.Unmarshal(text, &k) != nil { // whose error may quote a secret
		return k, fmt.Errorf("%s is %w, and has this peer's tickets and keys; put it back from a backup", d.path(keyringFile), ErrDamaged)
	}
	return k, nil
}

// SaveKeyring replaces the keyring.
func (f *Folder) SaveKeyring(k keyring.Keyring) error { return writeJSON(f.Dir, keyringFile, k) }
