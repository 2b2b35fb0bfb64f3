package records

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/graph"
	"github.com/skipgraph/skipgraph/internal/wire"
)

const (
	// turns is into how many groups the hosts of a bulk write fall, of which one is
	// linking at a time. More would waste less work, and take more round trips.
	turns = 5
	// longestTurn keeps a stuck host from holding up the others.
	longestTurn = 5 * time.Second
)

type poll = graph.Question[wire.Head]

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
	for group := range slices.Chunk(polls, max((len(polls)+turns-1)/turns, 1)) {
		waited += ix.awaitTurn(ctx, group)
	}
	return waited
}

// pollsOf returns a question for each host that has yet to link. A host links in the
// order of arrival, so it is asked only about its last record. All publishers order
// the hosts alike, so that one turn serves all who are writing at the time.
func (ix *Index) pollsOf(deliveries []*delivery) (polls []poll) {
	polled := map[graph.Peer]bool{}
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
func (ix *Index) awaitTurn(ctx context.Context, polls []poll) (waited time.Duration) {
	for polls = ix.stillLinking(ctx, polls); len(polls) > 0 && waited < longestTurn; {
		rest := min(max(waited/8, 5*time.Millisecond), time.Second/10)
		if ix.env.Sleep(ctx, rest) != nil {
			break
		}
		// While one has not finished, there is no use in asking the others.
		if waited += rest; len(ix.stillLinking(ctx, polls[:1])) == 0 {
			polls = ix.stillLinking(ctx, polls[1:])
		}
	}
	return waited
}

func (ix *Index) stillLinking(ctx context.Context, polls []poll) (left []poll) {
	for i, verdict := range ix.surveying().Ask(ctx, ix.graph, polls) {
		if verdict != nil && verdict.Standing == wire.Stored {
			left = append(left, polls[i])
		}
	}
	return left
}
