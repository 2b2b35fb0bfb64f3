package folder

import (
	"crypto/rand"
	"fmt"
	"os"
	"runtime"

	"github.com/libp2p/go-libp2p/core/crypto"
)

// Identity returns the peer's private key, and makes the folder and the key if
// there are none. It needs no lock.
func (d Dir) Identity() (crypto.PrivKey, error) {
	if err := d.prepare(); err != nil {
		return nil, err
	}
	if d.has(storeDir) && !d.has(keyFile) {
		return nil, d.lacksKey() // a new one could neither update nor delete the stored records
	}
	fresh, err := newKey()
	if err != nil {
		return nil, err
	}
	stored, err := d.secret(keyFile, fresh)
	if err != nil {
		return nil, err
	}
	return d.parseKey(stored)
}

func (d Dir) lacksKey() error {
	return fmt.Errorf("the data folder %s is %w: it has records but no %s; put that file back, or use another folder with --dir", d, ErrDamaged, keyFile)
}

func (d Dir) parseKey(stored []byte) (crypto.PrivKey, error) {
	key, err := crypto.UnmarshalPrivateKey(stored)
	if err != nil {
		return nil, fmt.Errorf("%s is %w (%w); restore a backup into a new folder", d.path(keyFile), ErrDamaged, err)
	}
	return key, nil
}

func newKey() ([]byte, error) {
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	if err != nil {
		return nil, err
	}
	return crypto.MarshalPrivateKey(key)
}

// secret is readOrCreate for a file that only its owner may read. Copying a
// folder tends to lose that, so it is put right here.
func (d Dir) secret(name string, fresh []byte) ([]byte, error) {
	content, err := d.readOrCreate(name, fresh)
	if err != nil || runtime.GOOS == "windows" {
		return content, err
	}
	info, err := os.Stat(d.path(name))
	if err != nil {
		return nil, err
	}
	if info.Mode().Perm()&0o077 != 0 {
		if err := os.Chmod(d.path(name), 0o600); err != nil {
			return nil, fmt.Errorf("other users can read %s; make it private with chmod 600: %w", d.path(name), err)
		}
	}
	return content, nil
}
