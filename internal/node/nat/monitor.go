// Package nat lets members dial a peer that is behind a NAT or firewall: it finds out
// whether the peer is, reserves at relays if so, and runs the relay of a member that is not.
package nat

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/internal/node/background"
	"github.com/skipgraph/skipgraph/internal/node/p2phost"
	"github.com/skipgraph/skipgraph/overlay"
)

// log has the name of the package that applications know.
var log = logging.Logger("skipgraph/bootstrap")

// Reachability says whether others can dial a peer.
type Reachability string

// The reachabilities. bootstrap.Peer.Reachability says what each means.
const (
	Unknown Reachability = "unknown"
	Public  Reachability = "public"
	Relayed Reachability = "relayed"
	Private Reachability = "private"
)

// Config describes the peer that a Monitor looks after.
type Config struct {
	// Announced is set if the operator has given its outside address.
	Announced bool
	Client    bool
	// PublicRelays lets it reserve at the relays of strangers.
	PublicRelays bool
	Waits        *background.Waits
}

const reviewInterval = time.Second

// Monitor works out whether others can dial this peer. If they cannot, it
// reserves slots at relays. In a hybrid network it also stops hosting until a
// member relays for this peer.
//
// AutoNAT v1 tries only the IP address that its server sees, so its "private" yields
// to an announced address, to a dial from outside, and to v2, which tries each address.
// Both take many seconds and ignore private addresses. So the monitor also uses
// identify: if a peer sees this one at an address that this machine does not have, a
// NAT lies between them.
type Monitor struct {
	host       host.Host
	announced  bool
	wasDialled func() bool
	waits      *background.Waits
	tasks      *background.Tasks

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
	verdict   Reachability
}

// NewMonitor begins to follow what the host learns of itself. The caller must close it.
func NewMonitor(h *p2phost.Host, cfg Config) (*Monitor, error) {
	m := &Monitor{
		host: h.Libp2p, announced: cfg.Announced, wasDialled: h.WasDialled, waits: cfg.Waits, tasks: background.NewTasks(),
		reviewing: make(chan struct{}, 1), hosting: true, beyondNAT: map[peer.ID]bool{}, verdict: Unknown,
		relays: newRelayClient(h, cfg.PublicRelays),
	}
	if cfg.Client && !h.Listens() {
		m.verdict, m.relays = Private, nil // nobody needs to dial it
		return m, nil
	}
	events, err := m.host.EventBus().Subscribe([]any{
		new(event.EvtLocalReachabilityChanged), new(event.EvtHostReachableAddrsChanged), new(event.EvtPeerIdentificationCompleted),
	}, eventbus.Name("skipgraph/bootstrap"), eventbus.BufSize(256))
	if err != nil {
		return nil, err
	}
	m.tasks.Go(func() { m.follow(events) })
	return m, nil
}

func (m *Monitor) follow(events event.Subscription) {
	defer events.Close() //nolint:errcheck // It never fails.
	for {
		select {
		case <-m.tasks.Ctx.Done():
			return
		case e := <-events.Out():
			switch e := e.(type) {
			case event.EvtLocalReachabilityChanged:
				m.mu.Lock()
				m.autoNAT = e.Reachability
				m.mu.Unlock()
			case event.EvtHostReachableAddrsChanged:
				m.mu.Lock()
				m.confirmed = slices.ContainsFunc(e.Reachable, p2phost.IsOpenToAll)
				m.mu.Unlock()
			case event.EvtPeerIdentificationCompleted:
				m.noteObservedAddr(e.Conn, e.ObservedAddr)
			}
		}
	}
}

func (m *Monitor) noteObservedAddr(conn network.Conn, seenAs ma.Multiaddr) {
	ip, ok := scope.IP(seenAs)
	if !ok || p2phost.IsRelayed(conn.RemoteMultiaddr()) || manet.IsIPLoopback(conn.RemoteMultiaddr()) {
		return
	}
	translated := !p2phost.HasInterfaceIn(netip.PrefixFrom(ip, ip.BitLen()))
	m.mu.Lock()
	defer m.mu.Unlock()
	m.beyondNAT[conn.RemotePeer()] = translated
	// An inbound connection through the NAT proves a forwarded port, unless this peer
	// has a relay: then it may come from a hole punch.
	if translated && conn.Stat().Direction == network.DirInbound && m.verdict != Relayed {
		m.forwarded = true
	}
}

// Close ends the monitor's tasks. It may be called again.
func (m *Monitor) Close() error { return m.tasks.Close() }

// Reachability returns the latest verdict.
func (m *Monitor) Reachability() Reachability {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.verdict
}

// Start reviews every second from now on.
func (m *Monitor) Start(node *overlay.Node) {
	m.node = node
	m.tasks.Go(func() {
		for background.Sleep(m.tasks.Ctx, reviewInterval) {
			m.Review(m.tasks.Ctx)
			if m.Reachability() != Unknown && m.Reachability() != Public && m.relays != nil {
				m.relays.searchForRelay(m.tasks.Ctx, node)
			}
		}
	})
}

// Review updates the verdict, the reservations at relays, and whether the node
// hosts. It must follow Start.
func (m *Monitor) Review(ctx context.Context) {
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
	if verdict != Private {
		m.relays.release()
	} else if m.relays.reserve(ctx, m.node); len(m.relays.reservations) > 0 {
		verdict = Relayed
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
	case verdict == Unknown, verdict == Public, m.relays.served.Load():
		hosting = true
	case slices.ContainsFunc(m.host.Network().Peers(), m.isMember):
		// Stop hosting only if a member beyond the NAT can host instead. If all members
		// share one LAN, or all are behind NATs, none can.
		hosting = !slices.ContainsFunc(outsiders, m.isOpenMember)
	}
	if !hosting {
		phrase = "waiting for a member with --relay, or a forwarded port: others cannot dial this peer"
	}
	m.waits.Set("nat", phrase)
	if hosting != m.hosting {
		m.hosting = hosting
		m.node.SetHosting(hosting)
	}
}

// assess returns public, private or unknown, and the connected peers that could
// not dial a private peer.
func (m *Monitor) assess() (_ Reachability, outsiders []peer.ID) {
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
	case m.autoNAT == network.ReachabilityPublic, m.autoNAT == network.ReachabilityPrivate && (m.confirmed || m.wasDialled()):
		return Public, nil
	case m.autoNAT == network.ReachabilityPrivate && !m.announced:
		return Private, outsiders
	case m.announced, m.forwarded:
		return Unknown, nil
	case len(outsiders) > 0, len(m.beyondNAT) == 0 && (m.verdict == Private || m.verdict == Relayed):
		return Private, outsiders
	default:
		return Unknown, nil
	}
}

func (m *Monitor) isMember(id peer.ID) bool { return p2phost.InNetwork(m.host, id) }

// isOpenMember reports whether a peer is a member that needs no relay itself.
func (m *Monitor) isOpenMember(id peer.ID) bool {
	addrs := m.host.Peerstore().Addrs(id)
	return m.isMember(id) && len(addrs) > 0 && !slices.ContainsFunc(addrs, p2phost.IsRelayed)
}
