package bootstrap

import (
	"fmt"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/conngater"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/node/p2phost"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
	"github.com/skipgraph/skipgraph/overlay"
)

// behind returns an application's host that listens nowhere, and can dial only
// the relay at which it has a place.
func behind(t *testing.T, middle host.Host) host.Host {
	circuit := ma.StringCast(addrOfHost(middle)[0] + "/p2p-circuit")
	open, err := conngater.NewBasicConnectionGater(nil)
	must(t, err)
	h, err := libp2p.New(libp2p.NoListenAddrs, libp2p.EnableRelay(),
		libp2p.ConnectionGater(onlyThrough{open, middle.ID()}),
		libp2p.AddrsFactory(func([]ma.Multiaddr) []ma.Multiaddr { return []ma.Multiaddr{circuit} }))
	must(t, err)
	t.Cleanup(func() { must(t, h.Close()) })
	_, err = client.Reserve(patient(t), h, infoOf(middle))
	must(t, err)
	return h
}

type onlyThrough struct {
	connmgr.ConnectionGater
	relay peer.ID
}

func (o onlyThrough) InterceptAddrDial(id peer.ID, addr ma.Multiaddr) bool {
	return id == o.relay || p2phost.IsRelayed(addr)
}

// The relay has libp2p's default caps, and the records are more than it lets
// through one connection.
func TestMembersBehindACappedRelayPublishAndAreRead(t *testing.T) {
	for _, hybrid := range []bool{false, true} {
		t.Run(fmt.Sprint("hybrid=", hybrid), func(t *testing.T) {
			t.Parallel()
			middle := newLoopbackHost(t)
			service, err := relay.New(middle)
			must(t, err)
			t.Cleanup(func() { must(t, service.Close()) })
			peers := []*Peer{ready(t, Config{Host: behind(t, middle), Owner: !hybrid})}
			for i := range 2 {
				peers = append(peers, ready(t, Config{Host: behind(t, middle), Join: addrOf(peers[i])}))
			}

			names, shares := make([]string, 900), make([][]overlay.Entry, len(peers))
			for i := range names {
				names[i] = fmt.Sprintf("photo/%03d", i)
				shares[i%len(peers)] = append(shares[i%len(peers)], overlay.Entry{Name: names[i], Value: make([]byte, 1000)})
			}
			for i, p := range peers {
				must(t, p.PutMany(patient(t), shares[i]))
			}
			for _, p := range peers {
				must(t, lists(t, p, names...))
				if dead := p.Status().Lost; len(dead) > 0 {
					t.Errorf("declared dead: %v", dead)
				}
				if p.Host().Network().Connectedness(peers[0].Host().ID()) == network.Connected {
					t.Error("a connection went round the relay")
				}
			}
		})
	}
}

func TestRelayServesOnlyMembers(t *testing.T) {
	t.Parallel()
	relay := ready(t, Config{Network: "photos", Relay: true})
	member := ready(t, Config{Join: addrOf(relay)})
	testnet.Eventually(t, testnet.Patience, func() error {
		reservation, err := client.Reserve(patient(t), member.Host(), infoOf(relay.Host()))
		if err == nil && (reservation.LimitData != 0 || reservation.LimitDuration != 0) {
			t.Errorf("the reservation is capped: %+v", reservation)
		}
		return err
	})
	for _, outsider := range []host.Host{newLoopbackHost(t), ready(t, Config{Network: "music"}).Host()} {
		_, err := client.Reserve(patient(t), outsider, infoOf(relay.Host()))
		wantError(t, err, "PERMISSION_DENIED")
	}
}
