package streams

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/record"
	routedhost "github.com/libp2p/go-libp2p/p2p/host/routed"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/conns"
	"github.com/skipgraph/skipgraph/internal/node/contacts"
)

func newKey() crypto.PrivKey {
	key, _, _ := crypto.GenerateEd25519Key(nil)
	return key
}

func startReal(t *testing.T, listen string, options ...libp2p.Option) *Transport {
	return start(t, realHost(t, listen, options...), photos, echo)
}

func (t *Transport) shutDown() { _, _ = t.Close(), t.host.Close() }

func TestAPeerIsFoundThroughWhoeverMentionedIt(t *testing.T) {
	t.Parallel()
	a, b, c := startReal(t, loopbackTCP), startReal(t, loopbackTCP), startReal(t, loopbackTCP)
	meet(t, c, b)
	if _, err := b.Greet(t.Context(), a.info()); err != nil {
		t.Fatal(err)
	}
	mention(t, b, a, c.self()) // a has never asked b anything, so b is no member to it.
	if !a.reaches(c) {
		t.Error("not reached")
	}
}

func TestAPeerThatReturnsOnAnotherPortIsFoundThroughMembers(t *testing.T) {
	t.Parallel()
	for _, listen := range []string{loopbackTCP, loopbackQUIC} {
		identity := libp2p.Identity(newKey())
		a, b, c := startReal(t, listen), startReal(t, listen), startReal(t, listen, identity)
		meet(t, a, b)
		meet(t, a, c)
		moved := realHost(t, listen, identity)
		c.shutDown()
		eventually(t, 10*time.Second, "disconnected", func() bool { return conns.Best(a.host, c.host.ID()) == nil })
		c = start(t, moved, photos, echo)
		meet(t, c, b)
		if !a.reaches(c) {
			t.Errorf("%s: not reached at the first request", listen)
		}
	}
}

func TestDialBackoffDoesNotDelayAReturnedPeer(t *testing.T) {
	t.Parallel()
	identity := libp2p.Identity(newKey())
	a, b := startReal(t, loopbackTCP), startReal(t, loopbackTCP, identity)
	meet(t, a, b)
	addr := b.host.Addrs()[0].String()
	b.shutDown()
	if a.reaches(b) {
		t.Fatal("a stopped peer answered")
	}
	b = startReal(t, addr, identity)
	time.Sleep(redialPause)
	if !a.reaches(b) {
		t.Error("not reached at the first request")
	}
}

// cable forwards UDP between one client and a server until it is pulled, which
// leaves their connection open with nothing at the other end.
func cable(t *testing.T, server ma.Multiaddr) (addr ma.Multiaddr, pull func()) {
	to := must(net.ResolveUDPAddr("udp", "127.0.0.1:"+must(server.ValueForProtocol(ma.P_UDP))))
	socket := must(net.ListenUDP("udp", &net.UDPAddr{IP: to.IP}))
	t.Cleanup(func() { _ = socket.Close() })
	var pulled atomic.Bool
	go func() {
		var client *net.UDPAddr
		for packet := make([]byte, 2048); ; {
			n, from, err := socket.ReadFromUDP(packet)
			switch {
			case err != nil:
				return
			case pulled.Load():
			case from.Port == to.Port:
				_, _ = socket.WriteToUDP(packet[:n], client)
			default:
				client = from
				_, _ = socket.WriteToUDP(packet[:n], to)
			}
		}
	}()
	return ma.StringCast(fmt.Sprintf("/ip4/127.0.0.1/udp/%d/quic-v1", socket.LocalAddr().(*net.UDPAddr).Port)), func() { pulled.Store(true) }
}

// killedAndRestarted returns a, and a peer that a still has a dead connection to.
func killedAndRestarted(t *testing.T) (a, restarted *Transport) {
	identity := libp2p.Identity(newKey())
	a, killed := startReal(t, loopbackQUIC), startReal(t, loopbackQUIC, identity)
	addr, pull := cable(t, killed.host.Addrs()[0])
	if _, err := a.Greet(t.Context(), peer.AddrInfo{ID: killed.host.ID(), Addrs: []ma.Multiaddr{addr}}); err != nil || !a.reaches(killed) {
		t.Fatalf("no answer: %v", err)
	}
	pull()
	restarted = startReal(t, loopbackQUIC, identity)
	killed.shutDown()
	return a, restarted
}

func TestANewConnectionIsPreferredToADeadOne(t *testing.T) {
	t.Parallel()
	a, restarted := killedAndRestarted(t)
	meet(t, restarted, a)
	if !a.reaches(restarted) {
		t.Error("not reached at the first request")
	}
}

func TestADeadConnectionIsClosed(t *testing.T) {
	t.Parallel()
	a, restarted := killedAndRestarted(t)
	member := startReal(t, loopbackQUIC)
	meet(t, a, member)
	meet(t, restarted, member)
	// The first request finds it out, and the second has it closed under it.
	if first, second := a.reaches(restarted), a.reaches(restarted); first || !second && !a.reaches(restarted) {
		t.Errorf("the requests were answered: %v, %v", first, second)
	}
}

func TestAddressesOutliveThePeerstoreAndARestart(t *testing.T) {
	t.Parallel()
	a, b := startReal(t, loopbackTCP), startReal(t, loopbackTCP)
	meet(t, b, a)
	_ = a.host.Network().ClosePeer(b.host.ID())
	a.host.Peerstore().ClearAddrs(b.host.ID())
	if !a.reaches(b) {
		t.Error("not reached once the peerstore had forgotten it")
	}

	remembered := []ring.Peer{ring.PeerOf("without addresses"), b.self()}
	restarted := startReal(t, loopbackTCP)
	if peers, err := restarted.directory.LoadAddressBook(a.directory.AddressBook(remembered)); !slices.Equal(peers, remembered) || !restarted.reaches(b) {
		t.Errorf("not reached after a restart: loaded %v, %v", peers, err)
	}
}

type routeTo struct{ host.Host }

func (r routeTo) FindPeer(context.Context, peer.ID) (peer.AddrInfo, error) {
	return *host.InfoFromHost(r.Host), nil
}

func TestTheHostsRoutingIsTheLastResort(t *testing.T) {
	t.Parallel()
	b := startReal(t, loopbackTCP)
	if a := start(t, routedhost.Wrap(realHost(t, loopbackTCP), routeTo{b.host}), photos, echo); !a.reaches(b) {
		t.Error("not reached")
	}
}

func signedAddrs(key crypto.PrivKey, about peer.ID, addrs ...string) []byte {
	r := &peer.PeerRecord{PeerID: about, Seq: 1}
	for _, addr := range addrs {
		r.Addrs = append(r.Addrs, ma.StringCast(addr))
	}
	return must(must(record.Seal(r, key)).Marshal())
}

// hearsay runs a mock network in which an informant passes on a peer record, and
// returns the asker once it has tried to reach that peer. Nothing real is dialled.
func hearsay(t *testing.T, informantAddr string, about peer.ID, teach func(informant *Transport)) (asker, informant *Transport) {
	mock := mocknet.New()
	t.Cleanup(func() { _ = mock.Close() })
	asker = start(t, must(mock.GenPeer()), photos, echo)
	informant = start(t, must(mock.AddPeer(newKey(), ma.StringCast(informantAddr))), photos, echo)
	must(mock.LinkPeers(asker.host.ID(), informant.host.ID()))
	teach(informant)
	meet(t, asker, informant)
	asker.Wave(t.Context(), []wire.Call{{To: peerOf(about), Request: &wire.Probe{}}})
	return asker, informant
}

func TestPrivateAddressesAreDialledOnlyWithinTheirNetwork(t *testing.T) {
	const public, private, loopback = "/ip4/1.2.3.4/tcp/1", "/ip4/10.0.0.4/tcp/1", "/ip4/127.0.0.1/tcp/1"
	key := newKey()
	id := must(peer.IDFromPrivateKey(key))
	signed := signedAddrs(key, id, public, private, loopback, "/ip4/0.0.0.0/tcp/1", "/dns4/localhost/tcp/1")
	for _, test := range []struct {
		informant string
		claims    scope.Scope
		dialled   int
	}{
		{public, scope.Loopback, 1}, {private, scope.Public, 1}, {loopback, scope.Public, 1},
		{private, scope.Loopback, 2}, {loopback, scope.Private, 2}, {loopback, scope.Loopback, 5},
	} {
		synctest.Test(t, func(t *testing.T) {
			asker, _ := hearsay(t, test.informant, id, func(informant *Transport) {
				informant.directory.HeardFrom(peerOf(id), signed, test.claims)
			})
			asker.directory.Recall(peerOf(id))
			if addrs := asker.host.Peerstore().Addrs(id); len(addrs) != test.dialled || !ma.Contains(addrs, ma.StringCast(public)) {
				t.Errorf("%+v: would dial %v", test, addrs)
			}
		})
	}
}

func TestAForgedAddressIsNotDialled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		id := must(peer.IDFromPrivateKey(newKey()))
		forge := func(ring.Peer, wire.Message) wire.Message {
			return &wire.Located{PeerRecord: signedAddrs(newKey(), id, "/ip4/1.2.3.5/tcp/1")}
		}
		asker, informant := hearsay(t, "/ip4/1.2.3.4/tcp/1", id, func(forger *Transport) {
			forger.host.SetStreamHandler(forger.protocol, func(raw network.Stream) {
				forger.accept(raw, func(r *remote, s *stream) error { return forger.serveRequests(r, s, forge) })
			})
		})
		if addrs := asker.host.Peerstore().Addrs(id); len(addrs) > 0 || asker.Allowed(informant.self()) {
			t.Errorf("would dial %v; the forger is allowed: %v", addrs, asker.Allowed(informant.self()))
		}
	})
}

func TestAPeersWordOnItsOwnAddressesIsCheckedAndCut(t *testing.T) {
	key := newKey()
	id := must(peer.IDFromPrivateKey(key))
	var many []string
	for port := range 2 * contacts.MaxAddrs {
		many = append(many, fmt.Sprintf("/ip4/1.2.3.4/tcp/%d", port+1))
	}
	for name, test := range map[string]struct {
		record  []byte
		dialled int
	}{
		"private ones, from afar": {signedAddrs(key, id, "/ip4/1.2.3.4/tcp/1", "/ip4/10.0.0.4/tcp/1", "/ip4/127.0.0.1/tcp/1"), 1},
		"too many":                {signedAddrs(key, id, many...), contacts.MaxAddrs},
		"signed by another":       {signedAddrs(newKey(), id, many...), 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			mock := mocknet.New()
			t.Cleanup(func() { _ = mock.Close() })
			server := start(t, must(mock.GenPeer()), photos, echo)
			stranger := must(mock.AddPeer(key, ma.StringCast("/ip4/1.2.3.4/tcp/1")))
			must(mock.LinkPeers(id, server.host.ID()))
			must(mock.ConnectPeers(id, server.host.ID()))
			must(send(t, stranger, server, must(wire.Append(nil, wire.Frame{Message: &wire.Probe{}, PeerRecord: test.record}))).readSize())

			if addrs, _ := server.directory.SignedAddrs(peerOf(id)); len(addrs) != test.dialled {
				t.Errorf("%s: would dial %v", name, addrs)
			}
		})
	}
}

// hangingDialler is a host whose dials never end.
type hangingDialler struct {
	host.Host
	dials *atomic.Int64
}

type hangingNetwork struct {
	network.Network
	dials *atomic.Int64
}

func (h hangingDialler) Network() network.Network { return hangingNetwork{h.Host.Network(), h.dials} }

func (n hangingNetwork) DialPeer(ctx context.Context, _ peer.ID) (network.Conn, error) {
	n.dials.Add(1)
	<-ctx.Done()
	return nil, ctx.Err()
}

func TestDialsAreSharedAndBounded(t *testing.T) {
	for peers, want := range map[int]int64{3: 3, 200: maxDials} {
		synctest.Test(t, func(t *testing.T) {
			h := hangingDialler{mockHosts(t, 1)[0], new(atomic.Int64)}
			wave := make([]wire.Call, 200)
			for i := range wave {
				wave[i] = wire.Call{To: ring.PeerOf(fmt.Sprint(i % peers)), Request: &wire.Find{}}
			}
			if start(t, h, photos, echo).Wave(t.Context(), wave); h.dials.Load() != want {
				t.Errorf("%d dials to %d peers, want %d", h.dials.Load(), peers, want)
			}
		})
	}
}
