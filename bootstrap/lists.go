package bootstrap

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/pnet"
)

const pskSize = 32

// ReadPSK reads a pre-shared key in the format of Kubo's swarm.key.
func ReadPSK(path string) (pnet.PSK, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the pre-shared key: %w", err)
	}
	psk, err := pnet.DecodeV1PSK(bytes.NewReader(text))
	if err != nil {
		// The decoder's own error would quote the file, which may be some other secret.
		return nil, fmt.Errorf("%s is not a pre-shared key in the swarm.key format; copy the network's key file, or make one with `skipgraph init --new-psk FILE`", path)
	}
	return psk, nil
}

// CreatePSK writes a new random key to a new file that only its owner can read.
func CreatePSK(path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and may be a network's only key; name a new file: %w", path, fs.ErrExist)
	} else if err != nil {
		return err
	}
	key := make([]byte, pskSize)
	rand.Read(key)
	_, err = fmt.Fprintf(file, "/key/swarm/psk/1.0.0/\n/base16/\n%x\n", key)
	return errors.Join(err, file.Sync(), file.Close())
}

// listFiles applies the allow, deny and writers files. It guards the network's protocols
// and not connections, which the public DHT needs to strangers.
type listFiles struct {
	allowFile, denyFile, writersFile string
	lists                            atomic.Pointer[peerLists]
}

type peerLists struct{ allow, deny, writers map[peer.ID]bool } // nil for no file

func newListFiles(cfg Config) (*listFiles, error) {
	a := &listFiles{allowFile: cfg.AllowFile, denyFile: cfg.DenyFile, writersFile: cfg.WritersFile}
	return a, a.load()
}

func (a *listFiles) load() error {
	allow, allowErr := readList(a.allowFile)
	deny, denyErr := readList(a.denyFile)
	writers, writersErr := readList(a.writersFile)
	if err := errors.Join(allowErr, denyErr, writersErr); err != nil {
		return err
	}
	a.lists.Store(&peerLists{allow, deny, writers})
	return nil
}

func (a *listFiles) isWriter(id peer.ID) bool { return a.lists.Load().writers[id] }

func (a *listFiles) allows(id peer.ID) bool {
	l := a.lists.Load()
	return !l.deny[id] && (l.allow == nil || l.allow[id])
}

func readList(path string) (map[peer.ID]bool, error) {
	if path == "" {
		return nil, nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the list of peers: %w", err)
	}
	const byteOrderMark = "\ufeff"
	ids := map[peer.ID]bool{}
	for i, line := range strings.Split(strings.TrimPrefix(string(text), byteOrderMark), "\n") {
		line, _, _ = strings.Cut(line, "#")
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		id, err := peer.Decode(line)
		if err != nil {
			return nil, fmt.Errorf("%s, line %d: %.60q is not a peer ID; `skipgraph init` on a peer prints its ID", path, i+1, line)
		}
		ids[id] = true
	}
	return ids, nil
}
