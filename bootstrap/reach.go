package bootstrap

import (
	"context"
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

	"github.com/skipgraph/skipgraph/internal/scope"
	"github.com/skipgraph/skipgraph/overlay"
)

type reachability string

const (
	reachUnknown reachability = "unknown"
	reachPublic  reachability = "public"
	reachRelayed reachability = "relayed"
	reachPrivate reachability = "private"
)

const reachInterval = time.Second

// reach works out whether others can dial this peer, and acts on it: it takes
// places at relays, and in a hybrid network stops hosting while it has none.
//
// AutoNAT has the last word, but takes many seconds and is blind among private
// addresses. So there is a second witness: a peer that sees a connection come
// from an address which this machine does not have is beyond a NAT.
type reach struct {
	host      host.Host
	announced bool
	waits     *waits
	tasks     *tasks

	// reviewing is held for a whole review, and guards what follows.
	reviewing chan struct{}
	node      *overlay.Node
	relays    *relayClient
	hosting   bool

	mu      sync.Mutex
	autoNAT network.Reachability
	// beyondNAT holds each directly connected peer's testimony.
	beyondNAT map[peer.ID]bool
	// forwarded is set once a peer beyond the NAT has dialled in.
	forwarded bool
	verdict   reachability
}

func newReach(p *plan, h host.Host, waits *waits, addrs *relayAddrs) (*reach, error) {
	r := &reach{
		host: h, announced: len(p.announce) > 0, waits: waits, tasks: newTasks(),
		reviewing: make(chan struct{}, 1), hosting: true, beyondNAT: map[peer.ID]bool{}, verdict: reachUnknown,
		relays: newRelayClient(h, addrs, p.Public),
	}
	if p.Client && len(p.listenAddrs()) == 0 {
		r.verdict, r.relays = reachPrivate, nil // nobody needs to dial it
		return r, nil
	}
	events, err := r.host.EventBus().Subscribe([]any{
		new(event.EvtLocalReachabilityChanged), new(event.EvtPeerIdentificationCompleted),
	}, eventbus.Name("skipgraph/bootstrap"), eventbus.BufSize(256))
	if err != nil {
		return nil, err
	}
	r.tasks.Go(func() { r.follow(events) })
	return r, nil
}

func (r *reach) follow(events event.Subscription) {
	defer events.Close() //nolint:errcheck // It never fails.
	for {
		select {
		case <-r.tasks.ctx.Done():
			return
		case e := <-events.Out():
			switch e := e.(type) {
			case event.EvtLocalReachabilityChanged:
				r.mu.Lock()
				r.autoNAT = e.Reachability
				r.mu.Unlock()
			case event.EvtPeerIdentificationCompleted:
				r.witness(e.Conn, e.ObservedAddr)
			}
		}
	}
}

func (r *reach) witness(conn network.Conn, seenAs ma.Multiaddr) {
	ip, ok := scope.IP(seenAs)
	if !ok || isRelayed(conn.RemoteMultiaddr()) || manet.IsIPLoopback(conn.RemoteMultiaddr()) {
		return
	}
	translated := !hasInterfaceIn(netip.PrefixFrom(ip, ip.BitLen()))
	r.mu.Lock()
	defer r.mu.Unlock()
	r.beyondNAT[conn.RemotePeer()] = translated
	// A punched hole may look like a dial from outside too, but only follows a relay.
	if translated && conn.Stat().Direction == network.DirInbound && r.verdict != reachRelayed {
		r.forwarded = true
	}
}

func (r *reach) current() reachability {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.verdict
}

func (r *reach) start(node *overlay.Node) {
	r.node = node
	r.tasks.Go(func() {
		for sleep(r.tasks.ctx, reachInterval) {
			r.review(r.tasks.ctx)
			if r.current() != reachUnknown && r.current() != reachPublic && r.relays != nil {
				r.relays.canvass(r.tasks.ctx, node)
			}
		}
	})
}

// review weighs the evidence, and acts on it.
func (r *reach) review(ctx context.Context) {
	if r.relays == nil {
		return
	}
	select {
	case r.reviewing <- struct{}{}:
		defer func() { <-r.reviewing }()
	case <-ctx.Done():
		return
	}
	verdict, outsiders := r.weigh()
	if verdict != reachPrivate {
		r.relays.release()
	} else if r.relays.reserve(ctx, r.node); len(r.relays.places) > 0 {
		verdict = reachRelayed
	}
	r.mu.Lock()
	r.verdict = verdict
	r.mu.Unlock()

	hosting, phrase := r.hosting, ""
	switch {
	case verdict == reachUnknown, verdict == reachPublic, r.relays.served.Load():
		hosting = true
	case slices.ContainsFunc(r.host.Network().Peers(), r.isMember):
		// Stepping back helps only if some member is better placed: peers that
		// all share one LAN, or all sit behind NATs, have nobody else.
		hosting = !slices.ContainsFunc(outsiders, r.isOpenMember)
	}
	if !hosting {
		phrase = "waiting for a member with --relay, or a forwarded port: others cannot dial this peer"
	}
	r.waits.set("reach", phrase)
	if hosting != r.hosting {
		r.hosting = hosting
		r.node.SetHosting(hosting)
	}
}

// weigh returns public, private or unknown, and the connected peers that could
// not dial a private peer.
func (r *reach) weigh() (_ reachability, outsiders []peer.ID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, beyond := range r.beyondNAT {
		conns := r.host.Network().ConnsToPeer(id)
		firewalled := r.autoNAT == network.ReachabilityPrivate && slices.ContainsFunc(conns, func(c network.Conn) bool {
			return scope.IsPublic(c.RemoteMultiaddr())
		})
		if len(conns) == 0 {
			delete(r.beyondNAT, id)
		} else if beyond || firewalled {
			outsiders = append(outsiders, id)
		}
	}
	switch {
	case r.autoNAT == network.ReachabilityPublic:
		return reachPublic, nil
	case r.autoNAT == network.ReachabilityPrivate:
		return reachPrivate, outsiders
	case r.announced, r.forwarded:
		return reachUnknown, nil
	case len(outsiders) > 0, len(r.beyondNAT) == 0 && (r.verdict == reachPrivate || r.verdict == reachRelayed):
		return reachPrivate, outsiders
	default:
		return reachUnknown, nil
	}
}

func (r *reach) isMember(id peer.ID) bool { return inNetwork(r.host, id) }

// isOpenMember reports whether a peer is a member that needs no relay itself.
func (r *reach) isOpenMember(id peer.ID) bool {
	addrs := r.host.Peerstore().Addrs(id)
	return r.isMember(id) && len(addrs) > 0 && !slices.ContainsFunc(addrs, isRelayed)
}
