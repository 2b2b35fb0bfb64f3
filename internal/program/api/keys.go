package api

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/node/keyring"
	"github.com/skipgraph/skipgraph/overlay"
)

// KeyInfo is the public side of a key.
type KeyInfo struct {
	Name string `json:"name"`
	ID   string `json:"id"`
}

// KeyList has a peer's keys, in order of name.
type KeyList struct {
	Keys []KeyInfo `json:"keys"`
}

// ExportedKey is a key with its secret.
type ExportedKey struct {
	KeyInfo
	Key string `json:"key"`
}

// Keyring keeps keys, as a *bootstrap.Peer does. A Node that is one has its keys served.
type Keyring interface {
	Keys() ([]bootstrap.KeyInfo, error)
	Key(name string) (crypto.PrivKey, error)
	AddKey(ctx context.Context, name string, key crypto.PrivKey) error
}

// KeyStore is what the commands do with keys. A Client is one, and so is LocalKeys.
type KeyStore interface {
	Keys(ctx context.Context) ([]KeyInfo, error)
	NewKey(ctx context.Context, name string) (KeyInfo, error)
	ImportKey(ctx context.Context, name, text string) (KeyInfo, error)
	ExportKey(ctx context.Context, name string) (ExportedKey, error)
}

// LocalKeys is the KeyStore of a Keyring. Its errors are as a Client's.
type LocalKeys struct{ Ring Keyring }

// Keys lists the keys.
func (l LocalKeys) Keys(context.Context) ([]KeyInfo, error) {
	keys, err := l.Ring.Keys()
	return convert(keys, func(k bootstrap.KeyInfo) KeyInfo { return KeyInfo{k.Name, k.ID.String()} }), err
}

// NewKey makes a signing key.
func (l LocalKeys) NewKey(ctx context.Context, name string) (KeyInfo, error) {
	if name == keyring.NetworkKey {
		return KeyInfo{}, &Error{Invalid, fmt.Sprintf("the name %q is for the key that a private network is founded with; choose another", name)}
	}
	return l.add(ctx, name, overlay.NewKey())
}

// ImportKey keeps a key that was exported.
func (l LocalKeys) ImportKey(ctx context.Context, name, text string) (KeyInfo, error) {
	key, err := keyring.Parse(text)
	if err != nil {
		return KeyInfo{}, explain(ctx, err)
	}
	return l.add(ctx, name, key)
}

// ExportKey returns a key's secret.
func (l LocalKeys) ExportKey(_ context.Context, name string) (ExportedKey, error) {
	key, err := l.get(name)
	if err != nil {
		return ExportedKey{}, err
	}
	info, err := infoOf(name, key)
	return ExportedKey{info, keyring.Export(key)}, err
}

func (l LocalKeys) get(name string) (crypto.PrivKey, error) {
	key, err := l.Ring.Key(name)
	if err != nil {
		return nil, explain(context.Background(), err)
	}
	return key, nil
}

func (l LocalKeys) add(ctx context.Context, name string, key crypto.PrivKey) (KeyInfo, error) {
	if err := l.Ring.AddKey(ctx, name, key); err != nil {
		return KeyInfo{}, explain(ctx, err)
	}
	return infoOf(name, key)
}

func infoOf(name string, key crypto.PrivKey) (KeyInfo, error) {
	id, err := peer.IDFromPrivateKey(key)
	return KeyInfo{name, id.String()}, err
}

// ReadKey reads the text of a key. It cuts off one that is far too long, which then does not parse.
func ReadKey(r io.Reader) (string, error) {
	const most = 16 << 10
	text, err := io.ReadAll(io.LimitReader(r, most))
	return string(text), err
}

func (s *Server) keys() (LocalKeys, error) {
	ring, keepsKeys := s.node.(Keyring)
	if !keepsKeys {
		return LocalKeys{}, &Error{Unsupported, "this peer keeps no keys"}
	}
	return LocalKeys{ring}, nil
}

type keyRoutes struct{ server *Server }

func serveKeys[Body answer](k keyRoutes, w http.ResponseWriter, work func(LocalKeys) (Body, error)) error {
	keys, err := k.server.keys()
	if err != nil {
		return err
	}
	body, err := work(keys)
	if err != nil {
		return err
	}
	return writeJSON(w, body)
}

func (k keyRoutes) list(w http.ResponseWriter, r *request) error {
	return serveKeys(k, w, func(keys LocalKeys) (KeyList, error) {
		all, err := keys.Keys(r.ctx)
		return KeyList{all}, err
	})
}

func (k keyRoutes) create(w http.ResponseWriter, r *request) error {
	return serveKeys(k, w, func(keys LocalKeys) (KeyInfo, error) { return keys.NewKey(r.ctx, r.parameters["name"]) })
}

func (k keyRoutes) add(w http.ResponseWriter, r *request) error {
	text, err := ReadKey(r.Body)
	if err != nil {
		return err
	}
	return serveKeys(k, w, func(keys LocalKeys) (KeyInfo, error) { return keys.ImportKey(r.ctx, r.parameters["name"], text) })
}

func (k keyRoutes) export(w http.ResponseWriter, r *request) error {
	return serveKeys(k, w, func(keys LocalKeys) (ExportedKey, error) { return keys.ExportKey(r.ctx, r.parameters["name"]) })
}

// Keys lists the peer's keys.
func (c *Client) Keys(ctx context.Context) ([]KeyInfo, error) {
	list, err := call[KeyList](ctx, c, get("/v1/keys", url.Values{}))
	return list.Keys, err
}

// NewKey makes a signing key.
func (c *Client) NewKey(ctx context.Context, name string) (KeyInfo, error) {
	return call[KeyInfo](ctx, c, message{method: http.MethodPost, path: "/v1/keys", parameters: url.Values{"name": {name}}})
}

// ImportKey has the peer keep a key that was exported.
func (c *Client) ImportKey(ctx context.Context, name, text string) (KeyInfo, error) {
	return call[KeyInfo](ctx, c, message{method: http.MethodPut, path: "/v1/keys", parameters: url.Values{"name": {name}}, body: []byte(text)})
}

// ExportKey returns a key's secret.
func (c *Client) ExportKey(ctx context.Context, name string) (ExportedKey, error) {
	return call[ExportedKey](ctx, c, message{method: http.MethodPost, path: "/v1/keys/export", parameters: url.Values{"name": {name}}})
}
