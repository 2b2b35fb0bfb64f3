package api

import (
	"context"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/overlay"
)

// signer writes as one publisher.
type signer interface {
	ID() peer.ID
	Put(context.Context, string, []byte, ...overlay.PutOption) error
	PutMany(context.Context, []overlay.Entry) error
	Delete(context.Context, string) error
	DeleteIf(context.Context, string, uint64) error
	DeleteMany(context.Context, []string) (int, error)
}

// defaultSigner is the node's own writes, which its ticket may have made those of a signing key.
type defaultSigner struct{ Node }

func (d defaultSigner) ID() peer.ID { return d.Status().Publisher }

// signer returns the one that a write asks for.
func (ws writes) signer(r *request) (signer, error) {
	key, err := ws.server.signingKey(r)
	switch {
	case err != nil:
		return nil, err
	case key == nil:
		return defaultSigner{ws.server.node}, nil
	}
	return ws.server.node.As(key), nil
}

// signingKey returns the key that as= names, or nil if there is no such parameter.
func (s *Server) signingKey(r *request) (crypto.PrivKey, error) {
	if !r.has("as") {
		return nil, nil
	}
	keys, err := s.keys()
	if err != nil {
		return nil, err
	}
	key, err := keys.get(r.parameters["as"])
	if HasCode(err, NotFound) { // which a delete would seem to say of its record
		err = &Error{Invalid, err.Error()}
	}
	return key, err
}
