package hybrid

import (
	"context"
	"slices"
	"time"

	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

// Members become known in three ways: the graph links to them, libp2p's identify
// reports that they serve the DHT, or a refresh finds them. They are forgotten
// when they say that they have stopped serving, or when a refresh misses them.

// SetHosting implements [overlay.Placement].
func (p *Placement) SetHosting(hosting bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.hosting = hosting
	p.host.serve(p.hosting && p.joined)
	if hosting {
		p.add(p.host.ID())
		p.settleLater()
	} else {
		p.remove(p.host.ID())
	}
}

// Observe implements [overlay.Placement].
func (p *Placement) Observe(members []peer.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	before := p.observed
	p.observed = make(map[peer.ID]bool, len(members))
	// Add only the peers that are newly linked: the graph still links to a peer that
	// has stopped hosting and is handing over.
	var fresh []peer.ID
	for _, id := range members {
		p.observed[id] = true
		if !before[id] && id != p.host.ID() {
			fresh = append(fresh, id)
		}
	}
	for id := range before {
		if !p.observed[id] && !p.host.isServer(id) {
			p.recheck(id)
		}
	}
	if len(fresh) > 0 && !p.joined {
		p.joined = true
		p.host.serve(p.hosting)
		// Findings made while alone say nothing of the network that the node has joined.
		p.view.Store(p.view.Load().withoutFindings())
		fresh = append(fresh, p.host.servers()...)
	}
	if p.add(fresh...) {
		p.settleLater()
	}
}

// follow hears from identify which connected peers start and stop serving. A
// newcomer connects to every member that it may share records with.
func (p *Placement) follow(events event.Subscription) {
	defer events.Close() //nolint:errcheck // It never fails.
	for {
		select {
		case <-p.life.Done():
			return
		case e := <-events.Out():
			switch e := e.(type) {
			case event.EvtPeerIdentificationCompleted:
				p.identified(e.Peer, false)
			case event.EvtPeerProtocolsUpdated:
				p.identified(e.Peer, slices.Contains(e.Removed, p.host.protocol))
			}
		}
	}
}

// noteCaller and callBack find the newcomers that identify misses. If a peer's
// first identify answer crosses its update, the peerstore can keep the older one.
func (p *Placement) noteCaller(_ context.Context, s network.Stream, request *pb.Message) {
	if id := s.Conn().RemotePeer(); request.GetType() == pb.Message_FIND_NODE && !p.view.Load().has(id) {
		select {
		case p.callers <- id:
		default:
		}
	}
}

func (p *Placement) callBack() {
	for {
		select {
		case <-p.life.Done():
			return
		case id := <-p.callers:
			ctx, cancel := context.WithTimeout(network.WithNoDial(p.life, "calling back"), lookupTimeout)
			if !p.view.Load().has(id) && p.host.isConnected(id) && p.dht.Ping(ctx, id) == nil {
				_ = p.host.Peerstore().AddProtocols(id, p.host.protocol) // Only a peer with too many fails.
				p.identified(id, false)
			}
			cancel()
		}
	}
}

func (p *Placement) identified(id peer.ID, stopped bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.joined && p.host.isServer(id):
		p.add(id)
	case stopped:
		p.remove(id)
	}
}

// recheck schedules a refresh to learn whether a member is still there. Like add,
// remove and update, it needs p.mu.
func (p *Placement) recheck(id peer.ID) {
	cell := cellOf(memberOf(id).at)
	if v := p.view.Load(); p.trusts(v, cell) {
		p.view.Store(v.withFinding(cell, time.Time{}))
	}
	p.refreshLater(cell)
}

func (p *Placement) add(ids ...peer.ID) (changed bool) {
	for _, id := range ids {
		if id != p.host.ID() {
			// A full bucket has no need of it.
			_, _ = p.dht.RoutingTable().TryAddPeer(id, true, false)
		}
	}
	return p.update(p.view.Load().withMembers(ids, nil))
}

func (p *Placement) remove(id peer.ID) {
	p.update(p.view.Load().withMembers(nil, func(m member) bool { return m.id == id }))
}

// update reports whether the members changed.
func (p *Placement) update(next *view) bool {
	old := p.view.Swap(next)
	if old.version == next.version {
		return false
	}
	log.Debugw("the known members changed", "from", len(old.members), "to", len(next.members))
	return true
}
