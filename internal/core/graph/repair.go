package graph

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// swappedIn reports whether the walked node has its right link from a swap, and
// no silent peer is thought to have a node before that.
func (w *walk) swappedIn() bool {
	interval := ring.ArcOf(w.node.key, w.node.right)
	return w.rightExists() && !slices.ContainsFunc(w.leads, func(l lead) bool { return !l.confirmed && interval.Contains(l.Key) })
}

// finish corrects the gap's level-0 link, and notes what is left to do.
func (w *walk) finish() {
	n := w.node
	w.leads = slices.DeleteFunc(w.leads, func(l lead) bool { return w.topo.local.Members.IsDown(l.Host) })
	if w.denied {
		// A stale entry may have kept a true one out.
		for _, l := range w.leads {
			if l.confirmed {
				w.topo.index.learn(n, l.Key)
			}
		}
	}
	if n.version == w.version && w.full&w.sought&leftEnd != 0 {
		if n.state == wire.Live {
			w.correctRight()
		} else if w.confirm && (len(w.silent) == 0 || w.swappedIn()) {
			n.right = w.trueRight().Clone()
			w.topo.setState(n, wire.Live)
		}
	}

	if w.witnessed && w.gained {
		// Two peers that missed each other here may have done so in the next gap too.
		w.topo.repairs.add(n.next, walkReason{ask: w.asked})
	}
	again := walkReason{ask: slices.Concat(w.silent, w.doubted)}
	// Neighbours that were repairing too may know more by the next time.
	if len(w.silent) > 0 || w.repair && w.gained && (w.fullRepair || w.denied) {
		again.full = max(w.full, leftEnd)
	}
	if w.full&^w.sought != 0 {
		again.full = bothEnds // a denial has shown that the other end needed hints too
	}
	if n.state == wire.Live && !n.mayBeMislinked() && !w.denied && len(w.doubted) == 0 {
		again.awaits = w.silent
	}
	if again.full != 0 || len(again.ask) > 0 || n.mayBeMislinked() {
		w.topo.repairs.postpone(n, again)
	}
	if busy, of := w.busyOnPath(); len(busy) > 0 {
		w.topo.repairs.postpone(n, walkReason{unfinished: busy, resumed: of, passed: union(w.passed, w.asked), notBefore: w.topo.local.Members.Now() + timing.BusyTicks})
	}
}

// correctRight corrects a live node's level-0 link after a walk during which it did not
// change. Without faults it never finds anything to do.
func (w *walk) correctRight() {
	n := w.node
	if !w.relinks && len(w.silent) > 0 && !w.rightExists() {
		return // it has had no hints of the silent peers, and the repair that follows will
	}
	right := w.trueRight()
	if right == n.right {
		return
	}
	if w.rightExists() && ring.ArcOf(n.key, n.right).Contains(right) {
		w.topo.suspectSplit() // a live node was skipped, and may not be the only one
	}
	w.topo.repaired++
	w.topo.relink(n, right)
}

// rightExists reports whether the walked node's right link still leads to a node.
func (w *walk) rightExists() bool {
	right := w.node.right
	if right.Host == w.topo.local.Self {
		return w.topo.index.get(right) != nil
	}
	return right.IsNode() && !w.rightDenied && !w.topo.local.Members.Absent(right.Host)
}

// trueRight returns what the walked node should point at.
//
// A link to an existing node gives way only to a live node: one that is pending may have
// been refused, and one that is leaving may be out. A link that leads nowhere
// goes to the nearest node in any state, since a write may have been acknowledged there.
func (w *walk) trueRight() ring.Key {
	n := w.node
	if !w.rightExists() {
		nearest := n.successor().key()
		if len(w.leads) > 0 && w.gap.Compare(w.leads[0].Key, nearest) < 0 {
			nearest = w.leads[0].Key
		}
		return nearest
	}
	interval := ring.ArcOf(n.key, n.right)
	for _, l := range w.leads {
		if l.live && interval.Contains(l.Key) {
			return l.Key
		}
	}
	if n.next.state == wire.Live && interval.Contains(n.next.key) {
		return n.next.key
	}
	return n.right
}
