package p2phost

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/node/background"
)

// punchRetry separates the tries to punch a hole to one peer.
var punchRetry = timing.Backoff{First: 2 * time.Second, Max: 30 * time.Minute}

// puncher tries again to punch a hole to each member that is reached only through a relay.
// libp2p tries once, as the connection opens. A peer that has just started does not know its
// outside address by then, and two peers that dial each other at once refuse each other's try.
type puncher struct {
	host    host.Host
	service *holepunch.Service
	retries map[peer.ID]background.Retry
}

// adopt is an option of libp2p's service, which the host gives out in no other way.
func (p *puncher) adopt(service *holepunch.Service) error {
	p.service = service
	return nil
}

func (p *puncher) run(ctx context.Context) {
	for background.Sleep(ctx, punchRetry.First) {
		// The service begins to answer once it has an outside address. Until then a try would block.
		if !slices.Contains(p.host.Mux().Protocols(), holepunch.Protocol) {
			continue
		}
		// A count outlasts its connection, since a public relay cuts each after two minutes.
		maps.DeleteFunc(p.retries, func(_ peer.ID, r background.Retry) bool { return time.Since(r.Next) > punchRetry.Max })
		for _, id := range p.host.Network().Peers() {
			if ctx.Err() == nil && p.wantsHole(id) && !time.Now().Before(p.retries[id].Next) {
				p.punch(ctx, id)
			}
		}
	}
}

// wantsHole reports whether it is for this peer to begin, which falls to the one that was dialled.
func (p *puncher) wantsHole(id peer.ID) bool {
	open := p.host.Network().ConnsToPeer(id)
	direct := func(c network.Conn) bool { return !IsRelayed(c.RemoteMultiaddr()) }
	inbound := func(c network.Conn) bool { return c.Stat().Direction == network.DirInbound }
	return !slices.ContainsFunc(open, direct) && slices.ContainsFunc(open, inbound) && InNetwork(p.host, id)
}

// punch calls what libp2p exports for its tests. It has no other way to ask for a try.
func (p *puncher) punch(ctx context.Context, id peer.ID) {
	ended := make(chan error, 1)
	go func() { ended <- p.service.DirectConnect(id) }() // only closing the host ends it early
	select {
	case err := <-ended:
		log.Debugw("tried to punch a hole", "peer", id, "err", err)
		if err == nil {
			delete(p.retries, id)
		} else {
			p.retries[id] = p.retries[id].Failed(punchRetry)
		}
	case <-ctx.Done():
	}
}
