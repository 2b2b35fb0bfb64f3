package nat

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/node/background"
	"github.com/skipgraph/skipgraph/internal/node/p2phost"
	"github.com/skipgraph/skipgraph/overlay"
)

const (
	wantedRelays   = 2
	reserveTimeout = 5 * time.Second
	searchTimeout  = 10 * time.Second
	longestIgnore  = 30 * time.Minute
	triesPerReview = 3
	relayTag       = "skipgraph-relay"
)

var (
	// These separate the requests to a relay that has refused a reservation.
	memberRelayRetry = timing.Backoff{First: 100 * time.Millisecond, Max: 10 * time.Second}
	publicRelayRetry = timing.Backoff{First: time.Minute, Max: longestIgnore}
	// relaySearchPause separates the searches for a member that relays.
	relaySearchPause = timing.Backoff{First: 5 * time.Second, Max: 30 * time.Minute}
)

// relayClient keeps reservations at relays. It prefers members' relays, which have
// no caps, and falls back on public ones, which suffice for hole punching.
// libp2p's AutoRelay cannot prefer one kind, and ignores a relay on a private
// address.
type relayClient struct {
	host      host.Host
	addrs     *p2phost.Host // gives out the addresses at relays
	strangers bool          // may serve as relays

	reservations map[peer.ID]reservation
	refusals     map[peer.ID]background.Retry
	served       atomic.Bool // by a relay without caps

	searches   int
	nextSearch time.Time
}

// reservation is a slot at a relay. It ends with the connection.
type reservation struct {
	conn    network.Conn
	addrs   []ma.Multiaddr
	capped  bool
	renewAt time.Time
}

func newRelayClient(h *p2phost.Host, strangers bool) *relayClient {
	return &relayClient{host: h.Libp2p, addrs: h, strangers: strangers, reservations: map[peer.ID]reservation{}, refusals: map[peer.ID]background.Retry{}}
}

func (c *relayClient) release() {
	for id := range c.reservations {
		c.drop(id)
	}
	c.publish()
}

func (c *relayClient) drop(id peer.ID) {
	delete(c.reservations, id)
	c.host.ConnManager().Unprotect(id, relayTag)
}

// reserve renews the reservations held, and makes more or better ones.
func (c *relayClient) reserve(ctx context.Context, node *overlay.Node) {
	for id, held := range c.reservations {
		if held.conn.IsClosed() || time.Now().After(held.renewAt) {
			c.take(ctx, id)
		}
	}
	candidates := c.candidates(node.Status())
	for _, id := range candidates[:min(len(candidates), triesPerReview)] {
		if c.wants(id) {
			c.take(ctx, id)
		}
	}
	// A dialler cannot tell a capped relay from an uncapped one, so this peer
	// advertises only the uncapped if it has any.
	if c.count(false) > 0 {
		for id, held := range c.reservations {
			if held.capped {
				c.drop(id)
				c.postpone(id)
			}
		}
	}
	c.publish()
}

func (c *relayClient) count(capped bool) (n int) {
	for _, held := range c.reservations {
		if held.capped == capped {
			n++
		}
	}
	return n
}

func (c *relayClient) wants(id peer.ID) bool {
	if p2phost.InNetwork(c.host, id) {
		return c.count(false) < wantedRelays
	}
	return c.strangers && c.count(false) == 0 && c.count(true) < wantedRelays
}

// candidates returns the relays worth asking now, members first.
func (c *relayClient) candidates(status overlay.Status) []peer.ID {
	maps.DeleteFunc(c.refusals, func(_ peer.ID, r background.Retry) bool { return time.Since(r.Next) > longestIgnore })
	var members, strangers []peer.ID
	for _, id := range slices.Concat(c.host.Network().Peers(), status.Known) {
		_, held := c.reservations[id]
		relays, _ := c.host.Peerstore().FirstSupportedProtocol(id, proto.ProtoIDv2Hop)
		switch {
		case held, relays == "", time.Now().Before(c.refusals[id].Next), !c.wants(id), slices.Contains(members, id):
		case status.Key != "" && !slices.Contains(status.Known, id) && !c.hasDialled(id):
			// Anybody can call in and list the network's protocols. As a relay it would see members' addresses.
		case p2phost.InNetwork(c.host, id):
			members = append(members, id)
		default:
			strangers = append(strangers, id)
		}
	}
	return append(members, strangers...)
}

func (c *relayClient) hasDialled(id peer.ID) bool {
	return slices.ContainsFunc(c.host.Network().ConnsToPeer(id), func(conn network.Conn) bool { return conn.Stat().Direction == network.DirOutbound })
}

func (c *relayClient) take(ctx context.Context, id peer.ID) {
	c.drop(id)
	ctx, cancel := context.WithTimeout(network.WithForceDirectDial(ctx, "relay"), reserveTimeout)
	defer cancel()
	conn, err := c.host.Network().DialPeer(ctx, id)
	var granted *client.Reservation
	if err == nil {
		granted, err = client.Reserve(ctx, c.host, peer.AddrInfo{ID: id})
	}
	if err != nil {
		log.Debugw("relay reservation failed", "relay", id, "err", err)
		c.postpone(id)
		return
	}
	held := reservation{
		conn: conn, capped: granted.LimitDuration > 0 || granted.LimitData > 0,
		renewAt: time.Now().Add(max(time.Until(granted.Expiration)/2, time.Minute)),
	}
	// A relay lists only its public addresses, so add the one in use, which may be
	// private.
	circuit := ma.StringCast("/p2p/" + id.String() + "/p2p-circuit")
	for _, addr := range append(granted.Addrs, conn.RemoteMultiaddr()) {
		if direct, _ := peer.SplitAddr(addr); len(direct) > 0 && !p2phost.IsRelayed(direct) {
			held.addrs = append(held.addrs, direct.Encapsulate(circuit))
		}
	}
	c.reservations[id] = held
	delete(c.refusals, id)
	c.host.ConnManager().Protect(id, relayTag)
}

func (c *relayClient) postpone(id peer.ID) {
	retry := publicRelayRetry
	if p2phost.InNetwork(c.host, id) {
		retry = memberRelayRetry
	}
	c.refusals[id] = c.refusals[id].Failed(retry)
}

// publish makes the host advertise its addresses at relays.
func (c *relayClient) publish() {
	c.served.Store(c.count(false) > 0)
	var addrs []ma.Multiaddr
	for _, held := range c.reservations {
		addrs = append(addrs, held.addrs...)
	}
	if addrs = ma.Unique(addrs); p2phost.SameAddrs(addrs, c.addrs.RelayAddrs()) {
		return
	}
	c.addrs.SetRelayAddrs(addrs)
	// The event has the host sign and push its new addresses now, not in 5 seconds.
	emitter, err := c.host.EventBus().Emitter(new(event.EvtAutoRelayAddrsUpdated))
	if err == nil {
		err = errors.Join(emitter.Emit(event.EvtAutoRelayAddrsUpdated{RelayAddrs: addrs}), emitter.Close())
	}
	log.Infow("the addresses at relays changed", "addrs", addrs, "err", err)
}

// searchForRelay connects to every member now and then, until one relays for this
// peer. The graph links a peer to only a few members, which may not include the
// relay.
func (c *relayClient) searchForRelay(ctx context.Context, node *overlay.Node) {
	if c.served.Load() || len(node.Status().Known) == 0 {
		c.searches, c.nextSearch = 0, time.Now().Add(relaySearchPause.First)
	}
	if time.Now().Before(c.nextSearch) {
		return
	}
	c.searches++
	c.nextSearch = time.Now().Add(relaySearchPause.After(c.searches))
	ctx, cancel := context.WithTimeout(ctx, searchTimeout)
	defer cancel()
	_, _ = node.Loads(ctx) // the connections are what is wanted
}
