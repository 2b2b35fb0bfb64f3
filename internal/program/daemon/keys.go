package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/node/keyring"
	"github.com/skipgraph/skipgraph/internal/program/api"
)

// WithKeys calls use with the folder's keys, through its daemon if one is running.
func WithKeys(ctx context.Context, dir folder.Dir, timeout time.Duration, use func(api.KeyStore) error) error {
	if !dir.Locked() {
		return use(api.LocalKeys{Ring: folderKeys{dir}})
	}
	client, err := Connect(ctx, dir, timeout, false)
	if err != nil {
		return err
	}
	defer client.Close()
	return use(client)
}

// folderKeys is the keyring of a folder that has no daemon. Reading it creates nothing.
type folderKeys struct{ dir folder.Dir }

// load also returns the network that the peer was last in.
func (f folderKeys) load() (ring keyring.Keyring, network string, err error) {
	memory, err := f.dir.Memory()
	if err != nil {
		return ring, "", err
	}
	ring, err = f.dir.Keyring()
	return ring, memory.Joined.Network, err
}

func (f folderKeys) Keys() ([]bootstrap.KeyInfo, error) {
	ring, network, err := f.load()
	if err != nil {
		return nil, err
	}
	all, err := ring.All(network)
	infos := make([]bootstrap.KeyInfo, len(all))
	for i, named := range all {
		infos[i].Name = named.Name
		infos[i].ID, _ = peer.IDFromPrivateKey(named.Key) // it has been added, so it has one
	}
	return infos, err
}

func (f folderKeys) Key(name string) (crypto.PrivKey, error) {
	ring, network, err := f.load()
	if err != nil {
		return nil, err
	}
	return ring.Get(network, name)
}

func (f folderKeys) AddKey(_ context.Context, name string, key crypto.PrivKey) (err error) {
	opened, err := f.dir.Open() // for its lock
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, opened.Close()) }()
	ring, network, err := f.load()
	if err != nil {
		return err
	}
	if ring, err = ring.Add(network, name, key); err != nil {
		return err
	}
	return opened.SaveKeyring(ring)
}
