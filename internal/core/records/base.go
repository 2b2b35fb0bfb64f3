// Package records has what all layouts share: signing and sequence numbers, the stored
// records with their quotas and expiry, and listings.
// It does not know where a record is hosted.
package records

import (
	"context"
	"fmt"

	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// ChunkSize is how many records are written or examined at a time.
const ChunkSize = 2048

// Base is what a layout is built on. Each part guards its own state.
type Base struct {
	Local *member.Local
	Graph *graph.Graph
	DB    *DB
	Rules Rules
	Seq   Sequence
	// PolicyChanged is told which records may have been hidden or shown. The layout sets it. It does not block.
	PolicyChanged func(affected func(protocol.Record) bool)
}

// KeyOf returns a record's identity: a key with no host.
func KeyOf(r protocol.Record) ring.Key {
	return ring.Key{Name: r.Name, Publisher: ring.PeerOf(string(r.Publisher))}
}

// NodeOf returns this peer's node at a key.
func (b *Base) NodeOf(key ring.Key) ring.Key {
	key.Host = b.Local.Self
	return key
}

// Load counts the stored records, and shows each to visit.
func (b *Base) Load(ctx context.Context, visit func(ring.Key, store.Entry) error) error {
	for entry, err := range b.DB.Store.All(ctx) {
		if err != nil {
			return fmt.Errorf("loading the stored records: %w", err)
		}
		key := KeyOf(entry.Record)
		if err := visit(key, entry); err != nil {
			return err
		}
		if b.DB.count([]Change{{Key: key, New: &entry}}); key.Publisher == b.Local.Self {
			b.Seq.Advance(entry.Seq)
		}
	}
	return nil
}

// Brief reports whether values may stay on their hosts. A validator may want to see them.
func (b *Base) Brief(q PageQuery) bool { return q.Brief && b.Rules.Validate == nil }
