package graph

import (
	"context"
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// auditAllowance is what each routine audit may spend on walks. A walk costs the square of the peers
// that it asks, since each is told of the others and names more. So where gaps have over
// twelve, not every audit walks one, and idle traffic does not grow with the network.
const auditAllowance = 12 * 12

// auditor has other members search for the own nodes, one after another. If a member's
// ring skips the node, the two peers are in different graphs, or a link is wrong.
type auditor struct {
	topo *topology

	mu sync.Mutex
	// wanted are members that may have been in a graph of their own. They are asked
	// first, one at each tick.
	wanted []ring.Peer

	// Only the ticking task uses the rest. last is the node that was searched for last, walked
	// the one whose gap was walked last, and debt what walks have cost beyond their allowance.
	last, walked ring.Key
	debt         int
}

func (a *auditor) want(p ring.Peer) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.wanted = appendNew(a.wanted, p)
}

func (a *auditor) onMemberEvent(e member.Event) {
	if e.Revived() {
		a.want(e.Peer)
	} else if !e.To.IsUp() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.wanted = slices.DeleteFunc(a.wanted, func(p ring.Peer) bool { return p == e.Peer })
	}
}

func (a *auditor) tick(now int) {
	t := a.topo
	isAlive := func(p ring.Peer) bool { return t.local.Members.Status(p).State == member.Alive }
	var via ring.Peer
	routine := false
	a.mu.Lock()
	if i := slices.IndexFunc(a.wanted, isAlive); i >= 0 {
		via = a.wanted[i]
		a.wanted = slices.Delete(a.wanted, i, i+1)
	} else if now%timing.AuditTicks == 0 {
		via, routine = t.randomMember(), true
	}
	a.mu.Unlock()
	if via.IsZero() || t.ready() && isAlive(via) && t.rejoinIfAlone(via) {
		return
	}

	t.update(func() {
		if n := t.index.after(a.last); n != nil && n.state == wire.Live {
			key, version := n.key, n.version
			a.last = key
			a.walk(via, routine)
			t.local.Env.Go(func(ctx context.Context) { audit(ctx, t, via, key, version) })
		}
	})
}

// walk queues the next gap, with a witness. It needs the graph locked.
func (a *auditor) walk(witness ring.Peer, routine bool) {
	a.debt = max(a.debt-auditAllowance, 0)
	if routine && a.debt >= auditAllowance {
		return
	}
	n := a.topo.index.after(a.walked)
	a.walked = n.key
	a.topo.repairs.add(n, inspection(witness))
	if asked := len(n.linkedHosts()); routine {
		a.debt += asked * asked
	}
}

func audit(ctx context.Context, t *topology, via ring.Peer, key ring.Key, version uint64) {
	s := &search{target: key, Route: Route{Asked: []ring.Peer{t.local.Self}, Leads: []ring.Key{ring.Anchor(via)}}}
	if pursue(ctx, t, []*search{s}); !s.found || s.owner.Right == key {
		return
	}
	t.update(func() {
		if n := t.index.get(key); n != nil && n.version == version {
			t.local.Log.Info("an audit missed an own node; sweeping the links", "via", via.String())
			t.suspectSplit()
			for _, gap := range [...]*node{t.index.before(s.owner.Node), n.prev, n} {
				t.repairs.add(gap, walkReason{full: bothEnds, hints: []ring.Key{s.owner.Right}, ask: []ring.Peer{s.owner.Node.Host}})
			}
		}
	})
}
