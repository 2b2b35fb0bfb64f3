package records

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/member"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// fewestTurns is into how many groups the hosts of a bulk write fall, of which one
	// is linking at a time. More would waste less work, and take more round trips.
	fewestTurns = 5
	// A write that holds up others takes more turns, but at most one for every
	// recordsPerTurn. Two hosts still share each, to work while the other waits.
	recordsPerTurn = 256
	leastPerTurn   = 2
	// leastForTurns is the number of records below which the round trips matter more.
	leastForTurns = 512
	// leastShare is the size from which a host takes an offer for a share of a bulk write.
	leastShare = 16
	// A slow host slows every turn, so each is cut off after longestTurn, and after
	// allTurns the hosts that are left link at once, as they soon would by themselves.
	longestTurn = 5 * time.Second
	allTurns    = 20 * time.Second
)

type poll = member.Question[wire.Head]

// isShare reports whether an offer is to be held until its sender asks after it.
func (ix *Index) isShare(from ring.Peer, offered []protocol.Record) bool {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	return len(offered) >= leastShare && keyOf(offered[0]).Publisher == from && (from != ix.cfg.Self || len(ix.inHand) > 0)
}

// hurryShares stops leaving shares to their publishers, since a member has changed:
// one of those may be gone, or a replica may have to move. It needs mu.
func (k *keeper) hurryShares() {
	k.held.release()
	for due := k.ticks + freshRest + 1; due <= k.ticks+shareRest; due++ {
		k.waiting[k.ticks] = append(k.waiting[k.ticks], k.waiting[due]...)
		delete(k.waiting, due)
	}
}

// linkByTurns has the hosts of a bulk write link what they have stored, a few at a
// time, and returns how long it waited.
//
// If all linked at once, each record's replicas would contend for one interval, and
// walks would lead through nodes that know nothing yet and have to be repeated. So
// a host holds its share back until it is asked after it.
func (ix *Index) linkByTurns(ctx context.Context, deliveries []*delivery) (waited time.Duration) {
	if len(deliveries) < bulk {
		return 0
	}
	polls := ix.pollsOf(deliveries)
	narrowest, widest := turnSizes(len(polls), len(deliveries))
	load := &gauge{ix: ix}
	if narrowest < widest {
		load.watch(ctx, polls)
	}
	for size := widest; len(polls) > 0; size = min(max(load.resize(size), narrowest), widest) {
		if size >= len(polls) || waited >= allTurns {
			size = len(polls)
			load.stop()
		}
		waited += ix.awaitTurn(ctx, polls[:size], load)
		polls = polls[size:]
	}
	return waited
}

// turnSizes returns the bounds on how many hosts link at once.
func turnSizes(hosts, records int) (narrowest, widest int) {
	if records < leastForTurns {
		return hosts, hosts
	}
	widest = divideUp(hosts, fewestTurns)
	return min(max(divideUp(hosts, records/recordsPerTurn), leastPerTurn), widest), widest
}

func divideUp(a, b int) int { return (a + b - 1) / b }

// pollsOf returns a question for each host that has yet to link. A host links in the
// order of arrival, so it is asked only about its last record. All publishers order
// the hosts alike, so that one turn serves all who are writing at the time.
func (ix *Index) pollsOf(deliveries []*delivery) (polls []poll) {
	polled := map[ring.Peer]bool{}
	for _, d := range slices.Backward(deliveries) {
		for _, host := range d.hosts {
			if d.standings[host] == wire.Stored && !polled[host] {
				polled[host] = true
				polls = append(polls, poll{To: host, Item: d.head(ix.cfg.Self)})
			}
		}
	}
	slices.SortFunc(polls, func(a, b poll) int { return a.To.Compare(b.To) })
	return polls
}

// awaitTurn starts a group of hosts linking, and waits until they have finished.
func (ix *Index) awaitTurn(ctx context.Context, polls []poll, load *gauge) (waited time.Duration) {
	began := ix.env.Now()
	polls = ix.stillLinking(ctx, polls)
	for waited = max(ix.env.Now().Sub(began), 0); len(polls) > 0 && waited < longestTurn; {
		rest := min(max(waited/8, 5*time.Millisecond), time.Second/10)
		if ix.env.Sleep(ctx, max(rest-load.sample(ctx), 0)) != nil {
			break
		}
		// While one has not finished, there is no use in asking the others.
		if len(ix.stillLinking(ctx, polls[:1])) == 0 {
			polls = ix.stillLinking(ctx, polls[1:])
		}
		waited = max(waited+rest, ix.env.Now().Sub(began)) // the clock may be set back
	}
	return waited
}

func (ix *Index) stillLinking(ctx context.Context, polls []poll) (left []poll) {
	for i, verdict := range ix.surveying().Ask(ctx, ix.local, polls) {
		if verdict != nil && verdict.Standing == wire.Stored {
			left = append(left, polls[i])
		}
	}
	return left
}
