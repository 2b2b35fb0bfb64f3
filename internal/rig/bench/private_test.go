package bench

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipgraph/skipgraph/overlay"
)

var private = system{title: "Private", open: func(t *testing.T, hosts []host.Host) network {
	s := &skipgraph{replicas: replicas}
	s.nodes = append(s.nodes, s.open(t, hosts[0], overlay.WithNetworkKey(overlay.NewKey())))
	ticket, err := s.nodes[0].Invite(t.Context(), overlay.Invitation{})
	must(t, err)
	for _, h := range hosts[1:] {
		node := s.open(t, h, overlay.WithTicket(ticket))
		must(t, node.Join(t.Context()))
		s.nodes = append(s.nodes, node)
	}
	return s
}}

// privateSection keeps an open and a private network up, and has them take turns, since the
// machine's speed drifts by more than they differ.
func privateSection(t *testing.T, r *report) {
	const peers, rounds = 20, 6
	ctx, names := t.Context(), realNames(t, *nameCount/10)
	var nets [2]network
	for i, s := range []system{bucketed, private} {
		nets[i], _ = onLoopback(t, s, peers)
		must(t, nets[i].publish(ctx, scatter(names, peers)))
	}
	for _, net := range nets {
		settle(t, net)
	}
	var written atomic.Int64
	figures := r.table("A private network beside an open one, with %d hosts each", peers)
	for _, phase := range []struct {
		row string
		do  func(context.Context, network) error
	}{
		{"Gets a second", func(ctx context.Context, net network) error { return net.get(ctx, rand.IntN(peers), anyOf(names)) }},
		{"Single puts a second", func(ctx context.Context, net network) error {
			return net.put(ctx, rand.IntN(peers), fmt.Sprint(anyOf(names), "~", written.Add(1)))
		}},
	} {
		var calls [2]float64
		for turn := range 2 * (1 + rounds) {
			i := (turn + turn/2) % 2 // each goes first as often
			done := repeat(t, ctx, callers, func(ctx context.Context) error { return phase.do(ctx, nets[i]) })
			if turn >= 2 { // the first round opens the streams
				calls[i] += float64(done)
			}
		}
		seconds := rounds * phaseLength.Seconds()
		figures.set(phase.row, "Open", figure(calls[0]/seconds))
		figures.set(phase.row, "Private", figure(calls[1]/seconds))
		figures.set(phase.row, "Private, over open", atLeast(100*calls[1]/calls[0], 95, "%"))
	}
}
