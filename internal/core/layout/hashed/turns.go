package hashed

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/placed"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// leastForTurns is the number of records below which the round trips matter more.
	leastForTurns = 512
	// fewestTurns is into how many groups the hosts of a bulk write fall, of which one
	// is linking at a time. More would waste less work, and take more round trips.
	fewestTurns = 5
	// A write that holds up others takes more turns, but at most one for every
	// recordsPerTurn. Two hosts still share each, to work while the other waits.
	recordsPerTurn, leastPerTurn = 256, 2
)

// turns has the hosts of one bulk write link their shares a few at a time.
//
// If all linked at once, each record's replicas would contend for one interval, and
// walks would lead through nodes that know nothing yet and have to be repeated. So an
// offer says that it is a share, and its host holds it until a wire.Release.
type turns struct {
	placer *placed.Placer
	// shared is set once a share has been offered. One that timed out may land after its
	// host's turn, so from then on every poll is a Release.
	shared bool
	// holding has the last record of each host's share, until the host is released.
	holding map[ring.Peer]*delivery
}

func (t *turns) offered(host ring.Peer, d *delivery) {
	if !t.shared {
		t.shared, t.holding = true, map[ring.Peer]*delivery{}
	}
	t.holding[host] = d
}

// take gives a turn to each host that has yet to link, and returns how long it waited.
// A write too small for shares has one turn, since polling a host is cheaper than asking
// after each record.
func (t *turns) take(ctx context.Context, deliveries []*delivery) (waited time.Duration) {
	if len(deliveries) < bulk && !t.shared {
		return 0
	}
	// A host links in the order of arrival, so it is asked only about its last record.
	last := map[ring.Peer]*delivery{}
	for _, d := range deliveries {
		for _, host := range d.hosts {
			if d.standings[host] == wire.Stored {
				last[host] = d
			}
		}
	}
	// All publishers order the hosts alike, so that one turn serves all who are writing.
	hosts := slices.SortedFunc(maps.Keys(last), ring.Peer.Compare)
	narrowest, widest := turnSizes(len(hosts), len(deliveries))
	load := &gauge{local: t.placer.Local}
	if narrowest < widest {
		load.start(ctx, hosts)
	}
	for size := widest; len(hosts) > 0; size = min(max(load.resize(size), narrowest), widest) {
		if size >= len(hosts) || waited >= timing.AllTurns {
			size = len(hosts)
			load.stop()
		}
		waited += t.await(ctx, hosts[:size], last, load)
		hosts = hosts[size:]
	}
	return waited
}

// turnSizes returns the bounds on how many hosts link at once.
func turnSizes(hosts, records int) (narrowest, widest int) {
	if records < leastForTurns {
		return hosts, hosts
	}
	divideUp := func(a, b int) int { return (a + b - 1) / b }
	widest = divideUp(hosts, fewestTurns)
	return min(max(divideUp(hosts, records/recordsPerTurn), leastPerTurn), widest), widest
}

// await releases a group of hosts, and waits until they have linked their shares.
func (t *turns) await(ctx context.Context, hosts []ring.Peer, last map[ring.Peer]*delivery, load *gauge) (waited time.Duration) {
	env := t.placer.Local.Env
	began := env.Now()
	hosts = t.release(ctx, hosts, last)
	for waited = max(env.Now().Sub(began), 0); len(hosts) > 0 && waited < timing.Turn; {
		pause := min(max(waited/8, 5*time.Millisecond), time.Second/10) // an eighth is all that polling adds
		if env.Sleep(ctx, max(pause-load.sample(ctx), 0)) != nil {
			break
		}
		// While one has not finished, there is no use in asking the others.
		if len(t.release(ctx, hosts[:1], last)) == 0 {
			hosts = t.release(ctx, hosts[1:], last)
		}
		waited = max(waited+pause, env.Now().Sub(began)) // the clock may be set back
	}
	return waited
}

// release releases hosts, and returns those that are still linking.
// A host of format 1 knows no Release, but takes its publisher's Survey for one.
func (t *turns) release(ctx context.Context, hosts []ring.Peer, last map[ring.Peer]*delivery) (linking []ring.Peer) {
	calls := make([]wire.Call, len(hosts))
	for i, host := range hosts {
		calls[i] = wire.Call{To: host, Request: &wire.Survey{Heads: []wire.Head{last[host].head()}}}
		if t.shared && t.placer.TakesRelease(host) {
			calls[i].Request = &wire.Release{Last: last[host].head()}
		}
	}
	for i, reply := range t.placer.Local.Hedged(ctx, calls) {
		verdicts := t.placer.Hear(hosts[i], reply)
		if len(verdicts) != 1 {
			continue
		}
		if _, said := calls[i].Request.(*wire.Release); said || !t.placer.TakesRelease(hosts[i]) {
			delete(t.holding, hosts[i])
		}
		if verdicts[0].Standing == wire.Stored {
			linking = append(linking, hosts[i])
		}
	}
	return linking
}

// releaseRest releases, in the background, the hosts that a write leaves holding. The
// first wave may only show that a host takes a Release.
func (t *turns) releaseRest() {
	if len(t.holding) > 0 {
		t.placer.Local.Env.Go(func(ctx context.Context) {
			for range 2 {
				t.release(ctx, slices.SortedFunc(maps.Keys(t.holding), ring.Peer.Compare), t.holding)
			}
		})
	}
}
