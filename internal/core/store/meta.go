package store

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// IdentityMeta and MirrorIdentityMeta name the values that tell a store from any copy of it, for
// its votes and for its mirror's cursors. A restore leaves them out.
const IdentityMeta, MirrorIdentityMeta = "store", "mirror-id"

// Meta returns what SetMeta stored under name, or nil.
func (s *Store) Meta(ctx context.Context, name string) ([]byte, error) {
	return s.rows.meta(ctx, name)
}

// SetMeta stores a value beside the entries. It is on disk when SetMeta returns.
func (s *Store) SetMeta(ctx context.Context, name string, value []byte) error {
	if err := s.rows.setMeta(ctx, name, slices.Clone(value)); err != nil {
		return fmt.Errorf("writing %s to the store: %w", name, err)
	}
	return nil
}

// LoadJSON returns what SaveJSON stored under name, if anything.
func LoadJSON[T any](ctx context.Context, s *Store, name string) (value T, found bool, err error) {
	text, err := s.Meta(ctx, name)
	if err != nil || len(text) == 0 {
		return value, false, err
	}
	if err := json.Unmarshal(text, &value); err != nil {
		return value, false, damaged(name, err)
	}
	return value, true, nil
}

// SaveJSON is SetMeta for a value that is kept as JSON.
func SaveJSON[T any](ctx context.Context, s *Store, name string, value T) error {
	text, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return s.SetMeta(ctx, name, text)
}

// IsIdentity reports whether a datastore's key is that of either identity, in some network.
func IsIdentity(path []byte) bool {
	return strings.HasSuffix(string(path), metaPath(IdentityMeta)) || strings.HasSuffix(string(path), metaPath(MirrorIdentityMeta))
}

// KeyOfID returns the key of a note that goes by a hash.
func KeyOfID(id [16]byte) ring.Key { return ring.Key{Name: string(id[:])} }
