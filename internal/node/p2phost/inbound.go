package p2phost

import (
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	// inboundProofLasts is how long a dial counts after its connection has closed.
	// The machine may have moved behind a NAT since.
	inboundProofLasts = 5 * time.Minute
	rememberedDials   = 4096
)

// inboundDials notes the connections which prove that anybody can dial this peer.
type inboundDials struct {
	// dialled holds the endpoints that this peer has dialled. A firewall lets those
	// answer, which is how a hole is punched, so a connection from one proves nothing.
	dialled *lru.Cache[string, struct{}]

	mu       sync.Mutex
	open     map[network.Conn]bool
	lastSeen time.Time
}

func newInboundDials() *inboundDials {
	dialled, _ := lru.New[string, struct{}](rememberedDials) // the size is positive
	return &inboundDials{dialled: dialled, open: map[network.Conn]bool{}}
}

func (d *inboundDials) noteDial(addr ma.Multiaddr) {
	if IsOpenToAll(addr) {
		d.dialled.Add(addr[:2].String(), struct{}{})
	}
}

func (d *inboundDials) noteConn(_ network.Network, conn network.Conn) {
	from := conn.RemoteMultiaddr()
	if conn.Stat().Direction != network.DirInbound || !IsOpenToAll(from) || d.dialled.Contains(from[:2].String()) {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.open[conn] = true
}

func (d *inboundDials) noteClosed(_ network.Network, conn network.Conn) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.open[conn] {
		delete(d.open, conn)
		d.lastSeen = time.Now()
	}
}

func (d *inboundDials) proven() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.open) > 0 || time.Since(d.lastSeen) < inboundProofLasts
}
