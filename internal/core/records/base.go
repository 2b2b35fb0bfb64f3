// Package records has what all layouts share: signing and sequence numbers, the stored
// records with their quotas and expiry, the merging of copies, listings, and watches.
// It does not know where a record is hosted.
package records

import (
	"context"
	"fmt"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// ChunkSize is how many records are written or examined at a time.
const ChunkSize = 2048

// Base is what a layout is built on. Each part guards its own state.
type Base struct {
	Local       *member.Local
	Graph       *graph.Graph
	DB          *DB
	Subscribers *Subscribers
	Rules       Rules
	Seq         Sequence
}

// Progress is what a layout has, and has left to do.
type Progress struct {
	// Held counts the nodes not yet given to the graph, and Unsettled what is not yet
	// known to be on all of its hosts.
	Held, Unsettled int
	// Buckets counts the replicas of buckets, and Unconverted the records of another
	// layout that have yet to be sorted into them.
	Buckets, Unconverted int
}

// LiveNodes returns how many of each peer's nodes stand for records, or -1 for a silent peer.
func (b *Base) LiveNodes(ctx context.Context, peers []ring.Peer) []int {
	counts := slices.Repeat([]int{-1}, len(peers))
	for i, reply := range b.Local.Wave(ctx, wire.ToEach(peers, &wire.Inspect{})) {
		if inspected, ok := reply.(*wire.Inspected); ok {
			counts[i] = max(inspected.Total-1-inspected.Tombstones, 0)
		}
	}
	return counts
}

// KeyOf returns a record's identity: a key with no host.
func KeyOf(r protocol.Record) ring.Key {
	return ring.Key{Name: r.Name, Publisher: ring.PeerOf(string(r.Publisher))}
}

// NodeOf returns this peer's node for a record.
func (b *Base) NodeOf(key ring.Key) ring.Key {
	key.Host = b.Local.Self
	return key
}

// Load shows each stored record to the layout, and gives the graph the hosted ones.
func (b *Base) Load(ctx context.Context, visit func(ring.Key, store.Entry) error) error {
	var nodes []ring.Key
	err := b.readAll(ctx, func(key ring.Key, entry store.Entry) error {
		if entry.Hosted && !b.Local.Client {
			nodes = append(nodes, b.NodeOf(key))
		}
		return visit(key, entry)
	})
	b.Graph.Restore(nodes)
	return err
}

// readAll counts the stored records, and shows each to visit.
func (b *Base) readAll(ctx context.Context, visit func(ring.Key, store.Entry) error) error {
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

// Announce tells watchers of committed changes, and returns the nodes that the layout
// must add to the graph and remove from it.
func (b *Base) Announce(changes []Change) (add, remove []ring.Key) {
	for _, c := range changes {
		node := b.NodeOf(c.Key)
		switch {
		case c.New != nil && c.New.Hosted:
			add = append(add, node)
		case c.Old != nil && c.Old.Hosted:
			remove = append(remove, node)
		default:
			continue
		}
		// Even a record that is new to the store may find its node still in the graph.
		b.Subscribers.Changed(ring.Span{From: c.Key, To: node})
	}
	return add, remove
}

// Payload returns the stored body of an own node's record, for a [scan.Host]. It parses
// the body first, since a reader would ban this peer for serving a damaged one.
func (b *Base) Payload(node ring.Key, request *wire.Scan) ([]byte, bool) {
	body, err := b.DB.Store.Body(context.Background(), node)
	var r protocol.Record
	if err == nil && body != nil {
		r, err = protocol.ParseBody(node.Name, node.Publisher.PeerID(), body)
	}
	switch {
	case err != nil:
		b.Local.Log.Error("cannot read a record", "name", node.Name, "err", err)
		return nil, false
	case body == nil || !b.Serves(r):
		return nil, true
	case request.Brief:
		return r.Brief().AppendBody(nil), true
	case r.ValueHash != nil && !request.Lenient:
		return nil, true
	}
	return body, true
}

// Scan reads the nodes of one page. See [scan.Query] for spare and replicas.
func (b *Base) Scan(ctx context.Context, q PageQuery, spare int, replicas []ring.Peer) (scan.Page, error) {
	nodes := b.scanQuery(q, spare)
	nodes.Replicas = replicas
	return scan.Reader{Local: b.Local, Graph: b.Graph}.Read(ctx, nodes)
}

// ScanNames is Scan for many names. See [scan.Reader.ReadNames].
func (b *Base) ScanNames(ctx context.Context, q PageQuery, names []string, spare int, replicas func(string) []ring.Peer) ([]scan.Page, error) {
	return scan.Reader{Local: b.Local, Graph: b.Graph}.ReadNames(ctx, b.scanQuery(q, spare), names, replicas)
}

func (b *Base) scanQuery(q PageQuery, spare int) scan.Query {
	return scan.Query{
		Window: q.Window, Reverse: q.Reverse, Want: q.Want, Brief: b.Brief(q), Publishers: q.HostFilter(), Spare: spare, Hasty: q.Hasty, Trace: q.Trace,
	}
}

// Brief reports whether values may stay on their hosts. A validator may want to see them.
func (b *Base) Brief(q PageQuery) bool { return q.Brief && b.Rules.Validate == nil }
