package bootstrap

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/node/keyring"
	"github.com/skipgraph/skipgraph/overlay"
)

// NetworkKey is the name of a private network's key, among an admin's [Peer.Keys].
const NetworkKey = keyring.NetworkKey

// The errors of keys, for [errors.Is].
var (
	// ErrNoKey means that no key has a name.
	ErrNoKey = keyring.ErrNoKey
	// ErrInvalidKey means that a key or its name cannot be added.
	ErrInvalidKey = keyring.ErrInvalid
)

// KeyInfo is the public side of a key.
type KeyInfo struct {
	Name string
	// ID is the publisher that a signing key writes as.
	ID peer.ID
}

// Keys lists the keys that Dir keeps, or else Datastore, in order of name: the signing keys for
// [overlay.Node.As], the one that this peer's ticket carries, and an admin's [NetworkKey].
func (p *Peer) Keys() ([]KeyInfo, error) {
	all, err := p.storage.keys().All(p.Node.Status().Network)
	infos := make([]KeyInfo, len(all))
	for i, named := range all {
		infos[i].Name = named.Name
		infos[i].ID, _ = peer.IDFromPrivateKey(named.Key) // it has been added, so it has one
	}
	return infos, err
}

// Key returns one of [Peer.Keys].
func (p *Peer) Key(name string) (crypto.PrivKey, error) {
	return p.storage.keys().Get(p.Node.Status().Network, name)
}

// AddKey keeps a key under a name, such as one from [overlay.NewKey]. It replaces none. Adding
// the [NetworkKey] makes this peer an admin.
func (p *Peer) AddKey(ctx context.Context, name string, key crypto.PrivKey) error {
	err := p.storage.updateKeys(ctx, func(k keyring.Keyring) (keyring.Keyring, error) { return k.Add(p.Node.Status().Network, name, key) })
	if err == nil && name == NetworkKey {
		err = p.BecomeAdmin(key)
	}
	return err
}

// Invite is [overlay.Node.Invite]. The ticket also says where else this peer meets members.
func (p *Peer) Invite(ctx context.Context, terms overlay.Invitation) (string, error) {
	if plan := p.joiner.plan; !terms.Public && !terms.LAN {
		terms.Public, terms.LAN, terms.EntryPoints = plan.Public, plan.LAN, plan.bootstrap
	}
	return p.Node.Invite(ctx, terms)
}

// keyringKey is where an application's datastore has the keyring, if there is no data folder.
var keyringKey = datastore.NewKey("/skipgraph-keys")

func (s *storage) loadKeys(ctx context.Context) (err error) {
	switch {
	case s.folder != nil:
		s.keyring, err = s.folder.Keyring()
	case s.datastore != nil:
		text, err := s.datastore.Get(ctx, keyringKey)
		if errors.Is(err, datastore.ErrNotFound) {
			return nil
		}
		if err == nil && json.Unmarshal(text, &s.keyring) != nil {
			err = fmt.Errorf("%w at its tickets and keys; restore it from a backup", store.ErrDamaged)
		}
		return err
	}
	return err
}

func (s *storage) keys() keyring.Keyring {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.keyring
}

func (s *storage) updateKeys(ctx context.Context, change func(keyring.Keyring) (keyring.Keyring, error)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	next, err := change(s.keyring)
	if err != nil || reflect.DeepEqual(next, s.keyring) {
		return err
	}
	if err := s.saveKeys(ctx, next); err != nil {
		return err
	}
	s.keyring = next
	return nil
}

func (s *storage) saveKeys(ctx context.Context, k keyring.Keyring) error {
	if s.folder != nil {
		return s.folder.SaveKeyring(k)
	}
	if s.datastore == nil {
		return nil
	}
	text, err := json.Marshal(k)
	if err != nil {
		return err
	}
	return errors.Join(s.datastore.Put(ctx, keyringKey, text), s.datastore.Sync(ctx, keyringKey))
}

func (s *storage) keepMembership(ctx context.Context, network string, m keyring.Membership) error {
	return s.updateKeys(ctx, func(k keyring.Keyring) (keyring.Keyring, error) {
		if k.Networks[network] == m {
			return k, nil
		}
		return k.With(network, m), nil
	})
}
