package door

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/node/access"
)

const (
	// maxGuests is the number past which those that have gone are forgotten, but for the hosts among the users.
	maxGuests = 16384
	// maxUsers bounds the peers that are remembered for a pass that an application may have given
	// to everybody, and maxHosts those for a host's.
	maxUsers, maxHosts = 32, 4096
)

// Users are the peers that have been seen with a pass.
type Users struct {
	Pass  peer.ID   `json:"pass"`
	Peers []peer.ID `json:"peers"`
}

// guests are the peers that have shown a pass, valid or not.
type guests struct {
	mu   sync.RWMutex
	byID map[peer.ID]*guest
	// users outlasts a restart, and unsaved is set while it has news.
	users   map[peer.ID][]peer.ID
	unsaved bool
	// arrived is closed, and replaced, with each proof.
	arrived chan struct{}
}

type guest struct {
	holder access.Holder
	// conn is where proofs were last exchanged, and is nil for a guest of an earlier run. While it
	// is open, the other end is the process that has seen shown.
	conn  network.Conn
	shown *identity
	// digest is that of a charter that it is known to have all of. A thin client has none.
	digest []byte
	// expelled is set once it has lost its connections.
	expelled bool
	// lasting is set for a host or an admin that is among the users, and so is never forgotten.
	lasting bool
}

func (g *guest) connected() bool { return g.conn != nil && !g.conn.IsClosed() }

func newGuests() *guests {
	return &guests{byID: map[peer.ID]*guest{}, users: map[peer.ID][]peer.ID{}, arrived: make(chan struct{})}
}

// restore takes up the users of an earlier run, so that a revoked host is known for one while it is off.
func (gs *guests) restore(charter *access.Charter, saved []Users) {
	for _, u := range saved {
		gs.users[u.Pass] = u.Peers
		pass, issued := charter.Pass(u.Pass)
		if !issued || pass.Role < access.Host {
			continue
		}
		for _, id := range u.Peers {
			// Of a peer's several passes, one that is in force counts.
			if gs.byID[id] == nil || charter.Revocation(pass.Key) == nil {
				gs.byID[id] = &guest{holder: access.Holder{Peer: id, Pass: pass}, lasting: true}
			}
		}
	}
}

// holder returns what is known of a peer's pass. It is proven if the peer has shown it in this run.
func (gs *guests) holder(id peer.ID) (_ access.Holder, proven bool) {
	gs.mu.RLock()
	defer gs.mu.RUnlock()
	if g := gs.byID[id]; g != nil {
		return g.holder, g.conn != nil
	}
	return access.Holder{}, false
}

func (gs *guests) hasSeen(id peer.ID, self *identity) bool {
	gs.mu.RLock()
	defer gs.mu.RUnlock()
	g := gs.byID[id]
	return g != nil && g.shown == self && g.connected()
}

func (gs *guests) forgotten(id peer.ID) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	if g := gs.byID[id]; g != nil {
		g.shown = nil
	}
}

// add takes in an exchange of proofs.
func (gs *guests) add(g guest) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	if len(gs.byID) >= maxGuests {
		maps.DeleteFunc(gs.byID, func(_ peer.ID, g *guest) bool { return !g.connected() && !g.lasting })
	}
	id, pass := g.holder.Peer, g.holder.Pass
	if old := gs.byID[id]; old != nil && old.conn == g.conn && isLater(old.holder, g.holder) {
		g.holder = old.holder
	}
	gs.byID[id] = &g
	close(gs.arrived)
	gs.arrived = make(chan struct{})

	most := maxUsers
	if pass.Role >= access.Host {
		most = maxHosts
	}
	if users := gs.users[pass.Key]; len(users) < most && !slices.Contains(users, id) {
		gs.users[pass.Key], gs.unsaved = append(users, id), true
	}
	g.lasting = pass.Role >= access.Host && slices.Contains(gs.users[pass.Key], id)
}

// isLater orders two proofs of one process, whose exchanges may cross. Its proofs only gain.
func isLater(a, b access.Holder) bool {
	return a.Pass.Role == access.Admin || a.Pass.Key == b.Pass.Key && len(a.Publishers) > len(b.Publishers)
}

// hasCharter notes that a guest has all of a charter.
func (gs *guests) hasCharter(id peer.ID, digest []byte) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	if g := gs.byID[id]; g != nil {
		g.digest = digest
	}
}

// await returns once a peer has shown its pass, or ctx has ended.
func (gs *guests) await(ctx context.Context, id peer.ID) {
	for {
		gs.mu.RLock()
		g, arrived := gs.byID[id], gs.arrived
		proven := g != nil && g.connected()
		gs.mu.RUnlock()
		if proven {
			return
		}
		select {
		case <-arrived:
		case <-ctx.Done():
			return
		}
	}
}

// expel returns, once, the connected guests that are no longer admitted.
func (gs *guests) expel(admitted func(access.Holder) bool) (ids []peer.ID) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	for id, g := range gs.byID {
		if g.conn != nil && !g.expelled && !admitted(g.holder) {
			g.expelled, ids = true, append(ids, id)
		}
	}
	return ids
}

// behind returns the guests that keep a charter, and may lack some of this one.
func (gs *guests) behind(digest []byte) (ids []peer.ID) {
	gs.mu.RLock()
	defer gs.mu.RUnlock()
	for id, g := range gs.byID {
		if g.digest != nil && !g.expelled && !slices.Equal(g.digest, digest) {
			ids = append(ids, id)
		}
	}
	return ids
}

// allUsers returns those of each pass, in order.
func (gs *guests) allUsers() []Users {
	gs.mu.RLock()
	defer gs.mu.RUnlock()
	return usersOf(gs.users)
}

// takeNews reports whether there have been new users since it was last called.
func (gs *guests) takeNews() (news bool) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	news, gs.unsaved = gs.unsaved, false
	return news
}

func usersOf(byPass map[peer.ID][]peer.ID) (all []Users) {
	for pass, peers := range byPass {
		all = append(all, Users{pass, slices.Compact(slices.Sorted(slices.Values(peers)))})
	}
	slices.SortFunc(all, func(a, b Users) int { return cmp.Compare(a.Pass, b.Pass) })
	return all
}
