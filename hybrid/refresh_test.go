package hybrid

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/overlay"
)

var long = os.Getenv("SKIPGRAPH_LONG") != ""

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func everyone(peer.ID) bool { return true }

// start runs a placement with no node, as if the graph had linked it to members.
func start(t *testing.T, h host.Host, hosting bool, allow func(peer.ID) bool, members ...peer.ID) *Placement {
	p := New()
	must(t, p.Start(h, overlay.Settings{Network: "test"}, allow))
	t.Cleanup(func() { must(t, p.Close()) })
	p.SetHosting(hosting)
	p.Observe(members)
	return p
}

func mockHosts(t *testing.T, count int, address string) ([]host.Host, []peer.ID) {
	wires := mocknet.New()
	t.Cleanup(func() { must(t, wires.Close()) })
	var hosts []host.Host
	var ids []peer.ID
	for i := range count {
		key, _, err := crypto.GenerateEd25519Key(nil)
		must(t, err)
		h, err := wires.AddPeer(key, ma.StringCast(fmt.Sprintf("%s/tcp/%d", address, 1000+i)))
		must(t, err)
		for _, other := range ids {
			_, err := wires.LinkPeers(h.ID(), other)
			must(t, err)
		}
		hosts, ids = append(hosts, h), append(ids, h.ID())
	}
	return hosts, ids
}

// With more members than candidates, nobody needs to know them all.
func TestRefreshesFindTheTrueHosts(t *testing.T) {
	size := 70
	if long {
		size = 140
	}
	synctest.Test(t, func(t *testing.T) {
		hosts, ids := mockHosts(t, size+1, "/ip4/10.0.0.1")
		members := []*Placement{start(t, hosts[0], true, everyone, ids[1])}
		for i := 1; i < size; i++ {
			members = append(members, start(t, hosts[i], true, everyone, ids[rand.IntN(i)]))
			time.Sleep(settleDelay + time.Second)
		}
		client := start(t, hosts[size], false, everyone, ids[0])

		names, truth := convertIDs(madeUpIDs(0, 2000)), view{}.withMembers(ids[:size], nil)
		if got := client.Known(names[0], 3, nil); got != nil {
			t.Errorf("a client that has looked up nothing knows %v", got)
		}
		placed, err := client.Hosts(t.Context(), names, 3, nil)
		must(t, err)
		for i, name := range names {
			want, _ := truth.place(pointOf(name), 3, nil)
			if !slices.Equal(placed[i], want) {
				t.Fatalf("the client puts %s on %v, not %v", name, placed[i], want)
			}
			for _, id := range want {
				if got := members[slices.Index(ids, id)].Known(name, 3, nil); got != nil && !slices.Equal(got, want) {
					t.Fatalf("a host of %s puts it on %v, not %v", name, got, want)
				}
			}
		}
		t.Logf("%d lookups found %d members", client.Lookups(), size)
		if client.Lookups() > uint64(size/6) {
			t.Error("a lookup should find well over 6 new members")
		}
	})
}

func TestOnlyAllowedHostsServe(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hosts, ids := mockHosts(t, 4, "/ip4/10.0.0.1")
		member := start(t, hosts[0], true, func(id peer.ID) bool { return id != ids[3] }, ids[1])
		other := start(t, hosts[1], true, everyone, ids[0])
		start(t, hosts[2], false, everyone, ids[0])
		excluded := start(t, hosts[3], true, everyone, ids[0])
		time.Sleep(2 * settleDelay)

		must(t, other.dht.Ping(t.Context(), ids[0]))
		if member.dht.Ping(t.Context(), ids[2]) == nil {
			t.Error("a client serves the DHT")
		}
		if excluded.dht.Ping(t.Context(), ids[0]) == nil {
			t.Error("an excluded peer was answered")
		}
		if got := member.view.Load().members; !slices.Equal(got, view{}.withMembers(ids[:2], nil).members) {
			t.Errorf("the members are %v", got)
		}
	})
}

func TestPrivateAddressesCountOnlyAmongPrivateMembers(t *testing.T) {
	offered := []ma.Multiaddr{ma.StringCast("/ip4/1.2.3.4/tcp/1"), ma.StringCast("/ip4/192.168.0.1/tcp/1"), ma.StringCast("/ip4/127.0.0.1/tcp/1")}
	for i, address := range []string{"/ip4/1.2.3.5", "/ip4/10.0.0.1", "/ip4/127.0.0.1"} {
		synctest.Test(t, func(t *testing.T) {
			hosts, ids := mockHosts(t, 2, address)
			p := start(t, hosts[0], true, everyone, ids[1])
			start(t, hosts[1], true, everyone, ids[0])
			time.Sleep(2 * settleDelay)
			if got := p.host.dialable(offered); !slices.EqualFunc(got, offered[:i+1], ma.Multiaddr.Equal) {
				t.Errorf("among members at %s it would dial %v", address, got)
			}
		})
	}
}

func TestTagsOfTheApplicationsDHTAreLeftAlone(t *testing.T) {
	h, err := libp2p.New(libp2p.NoListenAddrs)
	must(t, err)
	t.Cleanup(func() { must(t, h.Close()) })
	const kadTag = "kbucket"
	member := madeUpIDs(0, 1)[0]
	h.ConnManager().Protect(member, kadTag)

	start(t, h, true, everyone, member).dht.RoutingTable().RemovePeer(member)
	if !h.ConnManager().IsProtected(member, kadTag) {
		t.Error("the placement's DHT took the protection off")
	}
}

func TestProtocolIDIsAsDocumented(t *testing.T) {
	s := overlay.Settings{Network: "photos", Replicas: 3, BucketSize: 256, Alphabet: 2, Successors: 3}
	if got, want := string(protocolID(s)), "/skipgraph/kad/2.0.0/"+wire.Settings(s).Fingerprint(); got != want {
		t.Errorf("the DHT speaks %s, want %s", got, want)
	}
}
