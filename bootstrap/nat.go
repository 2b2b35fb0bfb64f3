package bootstrap

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/overlay"
)

type reachability string

const (
	reachabilityUnknown reachability = "unknown"
	reachabilityPublic  reachability = "public"
	reachabilityRelayed reachability = "relayed"
	reachabilityPrivate reachability = "private"
)

const reviewInterval = time.Second

// natMonitor works out whether others can dial this peer. If they cannot, it
// reserves slots at relays. In a hybrid network it also stops hosting until a
// member relays for this peer.
//
// AutoNAT v1 tries only the IP address that its server sees, so its "private" yields
// to an announced address, to a dial from outside, and to v2, which tries each address.
// Both take many seconds and ignore private addresses. So the monitor also uses
// identify: if a peer sees this one at an address that this machine does not have, a
// NAT lies between them.
type natMonitor struct {
	host      host.Host
	announced bool
	inbound   *inboundDials
	waits     *waits
	tasks     *tasks

	// reviewing is held for a whole review, and guards what follows.
	reviewing chan struct{}
	node      *overlay.Node
	relays    *relayClient
	hosting   bool
	logged    string

	mu      sync.Mutex
	autoNAT network.Reachability
	// confirmed is set while AutoNAT v2 can reach an address that is open to all.
	confirmed bool
	// beyondNAT says of each directly connected peer whether a NAT lies between it and
	// this one.
	beyondNAT map[peer.ID]bool
	// forwarded is set once a peer beyond the NAT has dialled in.
	forwarded bool
	verdict   reachability
}

func newNATMonitor(p *plan, h host.Host, waits *waits, addrs *relayAddrs, inbound *inboundDials) (*natMonitor, error) {
	m := &natMonitor{
		host: h, announced: len(p.announce) > 0, inbound: inbound, waits: waits, tasks: newTasks(),
		reviewing: make(chan struct{}, 1), hosting: true, beyondNAT: map[peer.ID]bool{}, verdict: reachabilityUnknown,
		relays: newRelayClient(h, addrs, p.Public),
	}
	if p.Client && len(p.listenAddrs()) == 0 {
		m.verdict, m.relays = reachabilityPrivate, nil // nobody needs to dial it
		return m, nil
	}
	events, err := m.host.EventBus().Subscribe([]any{
		new(event.EvtLocalReachabilityChanged), new(event.EvtHostReachableAddrsChanged), new(event.EvtPeerIdentificationCompleted),
	}, eventbus.Name("skipgraph/bootstrap"), eventbus.BufSize(256))
	if err != nil {
		return nil, err
	}
	h.Network().Notify(&network.NotifyBundle{ConnectedF: inbound.noteConn, DisconnectedF: inbound.noteClosed})
	m.tasks.Go(func() { m.follow(events) })
	return m, nil
}

func (m *natMonitor) follow(events event.Subscription) {
	defer events.Close() //nolint:errcheck // It never fails.
	for {
		select {
		case <-m.tasks.ctx.Done():
			return
		case e := <-events.Out():
			switch e := e.(type) {
			case event.EvtLocalReachabilityChanged:
				m.mu.Lock()
				m.autoNAT = e.Reachability
				m.mu.Unlock()
			case event.EvtHostReachableAddrsChanged:
				m.mu.Lock()
				m.confirmed = slices.ContainsFunc(e.Reachable, isOpenToAll)
				m.mu.Unlock()
			case event.EvtPeerIdentificationCompleted:
				m.noteObservedAddr(e.Conn, e.ObservedAddr)
			}
		}
	}
}

func (m *natMonitor) noteObservedAddr(conn network.Conn, seenAs ma.Multiaddr) {
	ip, ok := scope.IP(seenAs)
	if !ok || isRelayed(conn.RemoteMultiaddr()) || manet.IsIPLoopback(conn.RemoteMultiaddr()) {
		return
	}
	translated := !hasInterfaceIn(netip.PrefixFrom(ip, ip.BitLen()))
	m.mu.Lock()
	defer m.mu.Unlock()
	m.beyondNAT[conn.RemotePeer()] = translated
	// An inbound connection through the NAT proves a forwarded port, unless this peer
	// has a relay: then it may come from a hole punch.
	if translated && conn.Stat().Direction == network.DirInbound && m.verdict != reachabilityRelayed {
		m.forwarded = true
	}
}

func (m *natMonitor) current() reachability {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.verdict
}

func (m *natMonitor) start(node *overlay.Node) {
	m.node = node
	m.tasks.Go(func() {
		for sleep(m.tasks.ctx, reviewInterval) {
			m.review(m.tasks.ctx)
			if m.current() != reachabilityUnknown && m.current() != reachabilityPublic && m.relays != nil {
				m.relays.searchForRelay(m.tasks.ctx, node)
			}
		}
	})
}

// review updates the verdict, the reservations at relays, and whether the node
// hosts.
func (m *natMonitor) review(ctx context.Context) {
	if m.relays == nil {
		return
	}
	select {
	case m.reviewing <- struct{}{}:
		defer func() { <-m.reviewing }()
	case <-ctx.Done():
		return
	}
	verdict, outsiders := m.assess()
	if verdict != reachabilityPrivate {
		m.relays.release()
	} else if m.relays.reserve(ctx, m.node); len(m.relays.reservations) > 0 {
		verdict = reachabilityRelayed
	}
	m.mu.Lock()
	m.verdict = verdict
	state := fmt.Sprintf("reachability is %s, and by AutoNAT v1 %s", verdict, m.autoNAT)
	m.mu.Unlock()
	if state != m.logged {
		m.logged = state
		log.Debug(state)
	}

	hosting, phrase := m.hosting, ""
	switch {
	case verdict == reachabilityUnknown, verdict == reachabilityPublic, m.relays.served.Load():
		hosting = true
	case slices.ContainsFunc(m.host.Network().Peers(), m.isMember):
		// Stop hosting only if a member beyond the NAT can host instead. If all members
		// share one LAN, or all are behind NATs, none can.
		hosting = !slices.ContainsFunc(outsiders, m.isOpenMember)
	}
	if !hosting {
		phrase = "waiting for a member with --relay, or a forwarded port: others cannot dial this peer"
	}
	m.waits.set("nat", phrase)
	if hosting != m.hosting {
		m.hosting = hosting
		m.node.SetHosting(hosting)
	}
}

// assess returns public, private or unknown, and the connected peers that could
// not dial a private peer.
func (m *natMonitor) assess() (_ reachability, outsiders []peer.ID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for id, beyond := range m.beyondNAT {
		conns := m.host.Network().ConnsToPeer(id)
		firewalled := m.autoNAT == network.ReachabilityPrivate && slices.ContainsFunc(conns, func(c network.Conn) bool {
			return scope.IsPublic(c.RemoteMultiaddr())
		})
		if len(conns) == 0 {
			delete(m.beyondNAT, id)
		} else if beyond || firewalled {
			outsiders = append(outsiders, id)
		}
	}
	switch {
	case m.autoNAT == network.ReachabilityPublic, m.autoNAT == network.ReachabilityPrivate && (m.confirmed || m.inbound.proven()):
		return reachabilityPublic, nil
	case m.autoNAT == network.ReachabilityPrivate && !m.announced:
		return reachabilityPrivate, outsiders
	case m.announced, m.forwarded:
		return reachabilityUnknown, nil
	case len(outsiders) > 0, len(m.beyondNAT) == 0 && (m.verdict == reachabilityPrivate || m.verdict == reachabilityRelayed):
		return reachabilityPrivate, outsiders
	default:
		return reachabilityUnknown, nil
	}
}

func (m *natMonitor) isMember(id peer.ID) bool { return inNetwork(m.host, id) }

// isOpenMember reports whether a peer is a member that needs no relay itself.
func (m *natMonitor) isOpenMember(id peer.ID) bool {
	addrs := m.host.Peerstore().Addrs(id)
	return m.isMember(id) && len(addrs) > 0 && !slices.ContainsFunc(addrs, isRelayed)
}
