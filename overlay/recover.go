package overlay

import (
	"context"
	"iter"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/store"
)

// Hole is a range of names that no quorum serves. Reads there are partial, and writes stay pending.
type Hole struct {
	Gap
	// Absent are the hosts that it waits for, as far as they are known.
	Absent []peer.ID
}

// Holes returns the ranges that [Node.Recover] would reopen, and changes nothing.
func (n *Node) Holes(ctx context.Context) ([]Hole, error) { return n.recover(ctx, "holes", true) }

// Recover reopens each range that has no quorum, from what survives, and returns those ranges.
//
// It is the last resort, since a range heals by itself when enough of its hosts return. Writes
// that only the absent hosts had are missing from then on, though answers count as complete.
// If such a host does return, it hands them over. So does any mirror on a host or an admin, and
// the call waits for those of this node.
//
// Under owner placement it gives up on the members that a restarted node has yet to hear from.
func (n *Node) Recover(ctx context.Context) ([]Hole, error) { return n.recover(ctx, "recover", false) }

func (n *Node) recover(ctx context.Context, operation string, dry bool) ([]Hole, error) {
	return call(ctx, n, operation, func(ctx context.Context) ([]Hole, error) {
		holes, err := n.index.Recover(ctx, dry)
		if err == nil && !dry && len(holes) > 0 {
			n.peers.giveUp(holes)
			n.peers.update(n.life)
		}
		return convert(holes, holeOf), err
	})
}

func holeOf(h records.Hole) Hole { return Hole{Gap: gapOf(h.Span), Absent: convert(h.Absent, idOf)} }

// AsideRecord is a record that a node keeps out of the index, with its [Record.Proof].
type AsideRecord struct {
	Record
	// Lapses marks a spare copy of a record that was handed to another generation of buckets.
	// It goes by itself after a week. Any other was too old to spread, or was refused: it stays
	// until it is restored or discarded, and counts in [Status.SetAside].
	Lapses bool
}

// Aside lists the records that this node has set aside. It asks nobody. An error ends the sequence.
func (n *Node) Aside(ctx context.Context) iter.Seq2[AsideRecord, error] {
	return stream(ctx, n, "aside", func(ctx context.Context, emit func(AsideRecord) bool) error {
		for entry, err := range n.store.Entries(ctx, store.Aside) {
			if err != nil {
				return err
			}
			if !emit(AsideRecord{Record: rowOf(query.Query{Proofs: true}, entry.Record), Lapses: entry.Since != 0}) {
				break
			}
		}
		return nil
	})
}

// RestoreAside puts the records of [Node.Aside] into the index, and returns how many. None replaces
// a newer version, but one that was deleted long ago comes back. Those that fail stay aside.
func (n *Node) RestoreAside(ctx context.Context) (int, error) {
	return call(ctx, n, "restore_aside", func(ctx context.Context) (int, error) { return n.index.ClearAside(ctx, true) })
}

// DiscardAside deletes the records of [Node.Aside] for good, and returns how many.
func (n *Node) DiscardAside(ctx context.Context) (int, error) {
	return call(ctx, n, "discard_aside", func(ctx context.Context) (int, error) { return n.index.ClearAside(ctx, false) })
}
