package p2phost

import (
	"fmt"
	"testing"

	"github.com/KimMachineGun/automemlimit/memlimit"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// It makes the reservations that go-libp2p's listener makes for each connection.
func TestASmallMachineHasRoomForWebRTCClients(t *testing.T) {
	const clients, receiveBuffer = 500, 10 * (256<<10 + 1<<10)
	limits := newLimits(Config{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/udp/0/webrtc-direct")}}, 1<<30)
	resources, err := newResourceManager(limits)
	must(t, err)
	defer func() { must(t, resources.Close()) }()
	for i := range clients {
		conn, err := resources.OpenConnection(network.DirInbound, false, ma.StringCast("/ip4/11.0.0.1/udp/1"))
		must(t, err)
		must(t, conn.ReserveMemory(receiveBuffer, network.ReservationPriorityMedium))
		must(t, conn.SetPeer(peer.ID(fmt.Sprint(i))))
	}
	if limits.memory < clients*receiveBuffer {
		t.Errorf("they would be evicted beyond %d bytes", limits.memory)
	}
}

func TestTheLeastKnownMemoryCounts(t *testing.T) {
	unknown := func() (uint64, error) { return 0, memlimit.ErrNoLimit }
	for name, c := range map[string]struct {
		machine, container memlimit.Provider
		want               int64
	}{
		"a small container":    {memlimit.Limit(64 << 30), memlimit.Limit(1 << 30), 1 << 30},
		"a generous container": {memlimit.Limit(2 << 30), memlimit.Limit(8 << 30), 2 << 30},
		"no container":         {memlimit.Limit(2 << 30), unknown, 2 << 30},
		"nothing is known":     {unknown, unknown, 0},
	} {
		if got := leastMemory(c.machine, c.container); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
