package bootstrap

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/discovery"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// board is an application's discovery: a list that the test writes.
type board struct {
	mu    sync.Mutex
	peers []peer.AddrInfo
}

func (b *board) pin(peers ...peer.AddrInfo) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.peers = append(b.peers, peers...)
}

func (*board) Advertise(context.Context, string, ...discovery.Option) (time.Duration, error) {
	return time.Hour, nil
}

func (b *board) FindPeers(context.Context, string, ...discovery.Option) (<-chan peer.AddrInfo, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	found := make(chan peer.AddrInfo, len(b.peers))
	for _, info := range b.peers {
		found <- info
	}
	close(found)
	return found, nil
}

func TestGroupsFoundedApartMerge(t *testing.T) {
	for _, hybrid := range []bool{false, true} {
		t.Run(fmt.Sprint("hybrid=", hybrid), func(t *testing.T) {
			t.Parallel()
			var b board
			left := ready(t, Config{Network: "photos", Owner: !hybrid, Discovery: &b})
			right := ready(t, Config{Network: "photos", Owner: !hybrid})
			peers := []*Peer{left, right, ready(t, Config{Join: addrOf(left)}), ready(t, Config{Join: addrOf(right)})}
			names := []string{"a", "b", "c", "d"}
			for i, p := range peers {
				put(t, p, names[i])
			}
			b.pin(infoOf(right.Host()))
			for _, p := range peers {
				eventuallyLists(t, p, names...)
			}
		})
	}
}

func TestJunkInTheDiscoveryIsPassedOver(t *testing.T) {
	t.Parallel()
	var b board
	stranger, dead := newLoopbackHost(t), newLoopbackHost(t)
	other, misfit := ready(t, Config{Network: "music"}), ready(t, Config{Network: "photos", Owner: true})
	b.pin(infoOf(stranger), infoOf(dead), infoOf(other.Host()), infoOf(misfit.Host()), peer.AddrInfo{ID: "no addresses"})
	must(t, dead.Close())

	first := ready(t, Config{Network: "photos", Hybrid: true, Discovery: &b})
	if waiting := first.Waiting(); !strings.Contains(waiting, `looking for members of "photos"`) || !strings.Contains(waiting, "placement") {
		t.Errorf("the peer is %q", waiting)
	}
	put(t, first, "a")
	b.pin(infoOf(first.Host()))
	must(t, lists(t, ready(t, Config{Network: "photos", Hybrid: true, Discovery: &b}), "a"))
	must(t, lists(t, misfit))
}

// newDHT serves /ipfs/kad/1.0.0 on loopback.
func newDHT(t *testing.T, h host.Host, options ...dht.Option) *dht.IpfsDHT {
	d, err := dht.New(h, append(options, dht.Mode(dht.ModeServer))...)
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	return d
}

func TestMembersMeetInADHT(t *testing.T) {
	t.Parallel()
	entry := newLoopbackHost(t)
	newDHT(t, entry)
	cfg := Config{Network: "photos", Bootstrap: addrOfHost(entry)}
	founder := cfg
	founder.Hybrid = true
	first := ready(t, founder)
	put(t, first, "a")

	// A client waits for a member, so it shows when the advertisement is out.
	client := cfg
	client.Client = true
	must(t, lists(t, ready(t, client), "a"))

	// The application's DHT has the same protocol, and must go on answering.
	cfg.Host = newLoopbackHost(t)
	newDHT(t, cfg.Host)
	second := ready(t, cfg)
	must(t, lists(t, second, "a"))
	must(t, second.Close())
	asker := newDHT(t, newLoopbackHost(t))
	must(t, asker.Host().Connect(patient(t), infoOf(cfg.Host)))
	must(t, asker.Ping(patient(t), cfg.Host.ID()))
}

// impatient opens a peer that soon gives up on a discovery that fails.
func impatient(t *testing.T, cfg Config) *Peer {
	cfg.Listen, cfg.Open = []string{testnet.Loopback}, true
	plan, err := newPlan(cfg)
	must(t, err)
	plan.firstLook = time.Second
	p, err := plan.open(patient(t))
	must(t, err)
	t.Cleanup(func() { must(t, p.Close()) })
	must(t, p.WaitReady(patient(t)))
	return p
}

func TestADeadEntryPointIsReportedAndTriedAgain(t *testing.T) {
	t.Parallel()
	entry := newLoopbackHost(t) // which serves no DHT yet
	cfg := Config{Network: "photos", Bootstrap: addrOfHost(entry)}
	first, second := impatient(t, cfg), impatient(t, cfg)
	testnet.Eventually(t, testnet.Patience, func() error {
		if waiting := first.Waiting(); !strings.Contains(waiting, "no entry point") {
			return fmt.Errorf("the peer is %q", waiting)
		}
		return nil
	})
	put(t, first, "a")
	put(t, second, "b")
	newDHT(t, entry)
	eventuallyLists(t, first, "a", "b")
}

func TestAMovedMemberIsFoundByItsID(t *testing.T) {
	t.Parallel()
	entry := newLoopbackHost(t)
	newDHT(t, entry)
	member := ready(t, Config{Network: "photos", Bootstrap: addrOfHost(entry)})
	put(t, member, "a")

	// With no name to look for, and an address that cannot be dialled, only the ID is left.
	stale := "/memory/1/p2p/" + member.Host().ID().String()
	must(t, lists(t, ready(t, Config{Join: []string{stale}, Bootstrap: addrOfHost(entry)}), "a"))
}
