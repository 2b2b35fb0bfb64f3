package bootstrap

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/discovery"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/pnet"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/p2phost"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

// Config says which network to open, and how to reach it. The zero Config
// founds the default network, as a private one, in memory, and listens on all interfaces.
type Config struct {
	// Network names the index. It keeps networks apart, and is no password.
	// If it is empty, it is learned from a ticket or a member in Join, or else is the one that
	// Dir was last in, or else is [overlay.DefaultNetwork].
	Network string

	// Dir is the data folder, which keeps the identity, the records, the network's
	// settings and the port. Without one the peer has a new identity and lives in memory.
	Dir string

	// Open founds a network that needs no ticket, as PSK, AllowFile and WritersFile do. By default a new
	// network is private: this peer is its admin, and others join with a ticket from [Peer.Invite].
	// Private says so outright. A new peer that is to find members by Public, LAN or Discovery needs
	// one of the two, or a ticket. A network that exists keeps its kind.
	Open, Private bool

	// Join holds a ticket, or members to join through, as multiaddresses that end in /p2p/ID, or both.
	// A ticket is kept in Dir or Datastore, and turns on Public and LAN if the members use those. A
	// reader's or a writer's makes this peer a Client.
	//
	// The members are tried until they answer. On its first start a peer waits
	// for one, unless its own address is among them: then it may found the network.
	// Otherwise it never does: see [overlay.WithJoinOnly].
	Join []string

	// Public finds the members in the public libp2p DHT, by the network's name and, if it is private,
	// its key. Anyone who knows those can find this peer too. It also maps a
	// port on the router, and uses public relays for hole punching.
	Public bool

	// Bootstrap replaces the DHT's built-in entry points, and implies Public.
	Bootstrap []string

	// DHTClient uses the DHT without serving it. By default a peer that others can
	// dial keeps a bounded share of their records, and answers their lookups.
	DHTClient bool

	// LAN finds the members on the local network by mDNS.
	LAN bool

	// Discovery finds the members in the application's own way, under the
	// name that [Rendezvous] gives. A private network adds a slash and its public key.
	Discovery discovery.Discovery

	// Listen holds the multiaddresses to listen on. The default is TCP and
	// QUIC on all interfaces, on one free port that Dir remembers. A client
	// with no Dir listens nowhere by default.
	//
	// A browser can dial …/udp/N/webrtc-direct, …/udp/N/quic-v1/webtransport and
	// …/tcp/N/tls/ws. The first two get certificates that follow from the peer's key.
	Listen []string

	// TLSCertFile and TLSKeyFile name the PEM files for a /tls/ws address in Listen:
	// the certificate with its chain, and its key. They are read again when they change.
	TLSCertFile, TLSKeyFile string

	// Announce holds the addresses that others are told, in place of those
	// listened on: a forwarded port, say, or a DNS name.
	Announce []string

	// Relay carries the traffic of members that are behind a NAT, without
	// caps. They find and use it by themselves.
	Relay bool

	// Owner founds a network in which each peer hosts what it publishes, and
	// refuses to join any other. By default a network is founded with hybrid
	// placement, and a joining peer takes the placement that it finds.
	Owner bool

	// Hybrid asks for the default placement outright, and so refuses to join a
	// network with owner placement.
	Hybrid bool

	// Replicas is the number of copies under hybrid placement, and implies
	// Hybrid. Zero means that of the network joined, or else 3.
	Replicas int

	// Buckets is the bucket size, and implies Hybrid: see [overlay.WithBuckets].
	// Zero means that of the last run or of the member joined, or else [overlay.DefaultBucketSize].
	Buckets int

	// NamesUnderPublisher founds a network in which every name starts with its
	// publisher's ID, and refuses to join one without that rule.
	NamesUnderPublisher bool

	// Client queries, and under hybrid placement publishes, but hosts nothing.
	Client bool

	// PSK closes the network: a peer without the key cannot connect.
	// It rules out UDP and the built-in DHT. [ReadPSK] reads a key file.
	PSK pnet.PSK

	// AllowFile and DenyFile name files of peer IDs, one a line, with # for
	// comments. A peer that is denied, or missing from an allow list, can
	// neither read nor write. [Peer.ReloadLists] reads them again.
	AllowFile, DenyFile string

	// WritersFile names such a file of the only peers that may publish. Anybody may
	// read: see [overlay.WithWriters].
	WritersFile string

	// Host is the application's own host, which it closes after the Peer.
	// Listening, keys and NAT traversal are then the application's business.
	// Its DHT is left alone: to find members there, give a Discovery.
	Host host.Host

	// Datastore keeps the records and the network's settings in place of Dir's
	// store. The application closes it after the Peer.
	Datastore datastore.Batching

	// Metrics takes the node's metrics, as with [overlay.WithMetrics], and those of
	// libp2p unless Host is set. libp2p's are sums over all hosts of the process.
	Metrics prometheus.Registerer

	// Options go to [overlay.New], after those that follow from the above. Give the
	// placement and the datastore in the fields, where Open sees them:
	// [overlay.WithDatastore] is refused here.
	Options []overlay.Option

	// OnWait is told each new thing that the peer waits for, in a phrase such
	// as "waiting for 12D3… to answer: connection refused". It may be called
	// before Open returns, and must not block. The default logs it.
	OnWait func(string)

	// OnOpen is called once, with Dir locked, just before the node opens. From then on
	// the peer may store records, even if Open goes on to fail. An error ends Open.
	OnOpen func() error
}

// plan is a Config that has been checked and parsed.
type plan struct {
	Config
	join, bootstrap  []peer.AddrInfo
	listen, announce []ma.Multiaddr
	certificate      *p2phost.Certificate // or nil
	firstLook        time.Duration
	// ticket is the one in Join, if any.
	ticket string
	// named is set if the Config itself names the network.
	named bool
}

func newPlan(cfg Config) (*plan, error) {
	cfg.Public = cfg.Public || len(cfg.Bootstrap) > 0
	// Open reads a store's settings before the node opens it. If the node opened another
	// store, it would convert that one to settings that were never its own.
	network, hidden := overlay.StoreOf(cfg.Options...)
	if hidden != nil {
		return nil, errors.New("a datastore in Options hides its network's settings from Open; give it as Config.Datastore, and drop overlay.WithDatastore")
	}
	cfg.Network = cmp.Or(network, cfg.Network)
	p := &plan{Config: cfg, firstLook: firstLook, named: cfg.Network != ""}
	if err := cmp.Or(p.takeTicket(), p.check()); err != nil {
		return nil, err
	}
	var errs [4]error
	p.join, errs[0] = parsePeers("join", p.Join, cfg.PSK != nil)
	p.bootstrap, errs[1] = parsePeers("bootstrap", cfg.Bootstrap, cfg.PSK != nil)
	p.listen, errs[2] = parseAddrs("listen", cfg.Listen, cfg.PSK != nil)
	p.announce, errs[3] = parseAddrs("announce", cfg.Announce, cfg.PSK != nil)
	err := errors.Join(errs[:]...)
	if err == nil {
		p.certificate, err = p2phost.NewCertificate(cfg.TLSCertFile, cfg.TLSKeyFile, p.listen)
	}
	return p, err
}

// takeTicket takes the ticket out of Join.
func (p *plan) takeTicket() error {
	tickets := slices.DeleteFunc(slices.Clone(p.Join), func(text string) bool { return !access.IsTicket(text) })
	p.Join = slices.DeleteFunc(slices.Clone(p.Join), access.IsTicket)
	if len(tickets) == 0 {
		return nil
	}
	t, err := access.ParseTicket(tickets[0])
	switch {
	case err != nil:
		return err
	case len(tickets) > 1:
		return errors.New("a peer joins with one ticket, and was given several")
	case p.named && p.Network != t.Network.Name:
		return fmt.Errorf("%w is for another network: %q, and not %q; drop --network, or use another data folder", overlay.ErrTicket, t.Network.Name, p.Network)
	}
	p.Network = t.Network.Name
	p.ticket, err = t.Text()
	return err
}

// follow takes on what a ticket says of its network and its role.
func (p *plan) follow(t *access.Ticket) {
	if t.Public && !p.Public && (p.PSK == nil || len(t.EntryPoints) > 0) {
		p.Public, p.bootstrap = true, t.EntryPoints
	}
	p.LAN, p.Client = p.LAN || t.LAN, p.Client || t.Pass.Role < access.Host
}

func (cfg Config) check() error {
	switch {
	case cfg.Open && cfg.Private:
		return errors.New("a network is either open or private; drop one of the two")
	case len(cfg.Network) > protocol.MaxNetwork:
		return fmt.Errorf("a network name must be 1 to %d bytes, not %d", protocol.MaxNetwork, len(cfg.Network))
	case cfg.Replicas < 0:
		return fmt.Errorf("%d replicas: there must be at least one", cfg.Replicas)
	case cfg.Buckets != 0 && (cfg.Buckets < wire.MinBucketSize || cfg.Buckets > wire.MaxBucketSize):
		return fmt.Errorf("the bucket size must be %d to %d, not %d", wire.MinBucketSize, wire.MaxBucketSize, cfg.Buckets)
	case cfg.Owner && cfg.wantsHybrid():
		return errors.New("owner placement has no replicas and no buckets; drop --owner, or --hybrid, --buckets, --replicas and --bucket-size")
	case cfg.discovers() && cfg.Network == "" && len(cfg.Join) == 0:
		return errors.New("members are found by the network's name, and there is none; give one with --network")
	case cfg.PSK != nil && len(cfg.PSK) != pskSize:
		return fmt.Errorf("the pre-shared key has %d bytes, and must have %d", len(cfg.PSK), pskSize)
	case cfg.PSK != nil && cfg.Public && len(cfg.Bootstrap) == 0:
		return errors.New("a peer with a pre-shared key cannot reach the public DHT; use --join, --lan, or --bootstrap with a DHT that has the key")
	case cfg.Host != nil && (cfg.PSK != nil || len(cfg.Listen) > 0 || len(cfg.Announce) > 0):
		return errors.New("the settings PSK, Listen and Announce cannot apply to a Host that exists; give them to libp2p.New")
	case cfg.DHTClient && !cfg.Public:
		return errors.New("--dht-client applies to the DHT, which this peer does not use; add --public or --bootstrap, or drop it")
	case cfg.Relay && cfg.Client:
		return errors.New("a client cannot be a relay; drop --client or --relay")
	}
	return nil
}

func (cfg Config) discovers() bool { return cfg.Public || cfg.LAN || cfg.Discovery != nil }

const examplePeerAddr = "/ip4/192.0.2.7/tcp/4001/p2p/12D3KooW…"

// parseAddr does not quote a ticket that has gone astray, since an application may log the error.
func parseAddr(role, text, example string) (ma.Multiaddr, error) {
	addr, err := ma.NewMultiaddr(text)
	switch {
	case err == nil:
		return addr, nil
	case slices.ContainsFunc(strings.FieldsFunc(text, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }), access.IsTicket):
		return nil, fmt.Errorf("the %s address has a ticket in it; give a ticket by itself, with --join", role)
	}
	return nil, fmt.Errorf("the %s address %q is not a multiaddress such as %s: %w", role, text, example, err)
}

func parseAddrs(role string, texts []string, private bool) ([]ma.Multiaddr, error) {
	var addrs []ma.Multiaddr
	for _, text := range texts {
		addr, err := parseAddr(role, text, "/ip4/192.0.2.7/tcp/4001")
		if err != nil {
			return nil, err
		}
		if role == "listen" && len(addr) < 2 {
			return nil, fmt.Errorf("cannot listen on %s: it needs an IP address and a port, as in /ip4/0.0.0.0/tcp/4001", addr)
		}
		if role == "listen" && !p2phost.HasTransport(addr) {
			return nil, fmt.Errorf("cannot listen on %s: no transport takes such an address; end it in /tcp/PORT or /udp/PORT/quic-v1", addr)
		}
		if name := p2phost.UDPTransport(addr); private && name != "" {
			return nil, fmt.Errorf("the %s address %s is %s, which cannot carry a pre-shared key; use a /tcp/ address", role, addr, name)
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

// parsePeers groups addresses by peer, in the order given.
func parsePeers(role string, texts []string, private bool) ([]peer.AddrInfo, error) {
	var peers []peer.AddrInfo
	for _, text := range texts {
		addr, err := parseAddr(role, text, examplePeerAddr)
		if err != nil {
			return nil, err
		}
		info, err := peer.AddrInfoFromP2pAddr(addr)
		if err != nil {
			return nil, fmt.Errorf("the %s address %s lacks its last part, /p2p/ and the peer's ID, as in %s; `skipgraph status` on that peer prints the whole address",
				role, addr, examplePeerAddr)
		}
		if len(info.Addrs) == 0 {
			return nil, fmt.Errorf("the %s address %s has no address before the peer's ID, as in %s", role, addr, examplePeerAddr)
		}
		if name := p2phost.UDPTransport(addr); private && name != "" {
			return nil, fmt.Errorf("the %s address %s is %s, which cannot carry a pre-shared key; use that peer's /tcp/ address", role, addr, name)
		}
		peers = merge(peers, *info)
	}
	return peers, nil
}

func merge(peers []peer.AddrInfo, info peer.AddrInfo) []peer.AddrInfo {
	for i := range peers {
		if peers[i].ID == info.ID {
			peers[i].Addrs = append(peers[i].Addrs, info.Addrs...)
			return peers
		}
	}
	return append(peers, info)
}
