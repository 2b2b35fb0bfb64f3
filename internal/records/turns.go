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

// turn is one host's linking of its share of a bulk write. A host links in the
// order of arrival, so it is asked only about the last record.
type turn struct {
	poll   graph.Question[wire.Head]
	waited time.Duration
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
	queue := ix.turnsOf(deliveries)
	atOnce := (len(queue) + turns - 1) / turns
	for len(queue) > 0 {
		linking := queue[:min(atOnce, len(queue))]
		polls := make([]graph.Question[wire.Head], len(linking))
		for i, t := range linking {
			polls[i] = t.poll
		}
		var unfinished []turn
		for i, verdict := range ix.surveying().Ask(ctx, ix.graph, polls) {
			if verdict != nil && verdict.Standing == wire.Stored && linking[i].waited < longestTurn {
				unfinished = append(unfinished, linking[i])
			}
		}
		if queue = slices.Replace(queue, 0, len(linking), unfinished...); len(unfinished) < len(linking) {
			continue
		}
		rest := min(max(queue[0].waited/4, 5*time.Millisecond), time.Second/4)
		if ix.env.Sleep(ctx, rest) != nil {
			break
		}
		waited += rest
		for i := range unfinished {
			queue[i].waited += rest
		}
	}
	return waited
}

// turnsOf lists the hosts that have yet to link, in an order that all publishers
// share, so that one turn serves all who are writing at the time.
func (ix *Index) turnsOf(deliveries []*delivery) (queue []turn) {
	listed := map[graph.Peer]bool{}
	for _, d := range slices.Backward(deliveries) {
		for _, host := range d.hosts {
			if d.standings[host] == wire.Stored && !listed[host] {
				listed[host] = true
				queue = append(queue, turn{poll: graph.Question[wire.Head]{To: host, Item: d.head(ix.cfg.Self)}})
			}
		}
	}
	slices.SortFunc(queue, func(a, b turn) int { return a.poll.To.Compare(b.poll.To) })
	return queue
}
