package experiment

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/rig/sim"
)

const (
	// roundTrip is so short that little of the peers' upkeep, which goes by the
	// second, falls into an operation.
	roundTrip = 2 * time.Microsecond
	// aftermath is how many round trips other peers get to finish what an operation
	// has left to them.
	aftermath = 50
	// rangeLength is how many nodes a range holds.
	rangeLength = 20
)

// operations are what Costs measures, in the order of its columns.
var operations = [...]string{"search", "insert", "delete", "range"}

// Costs measures the requests and round trips of each operation in a network that
// has grown peer by peer.
func Costs(ctx context.Context, c Config) (Table, error) {
	table, requests := Table{Columns: []string{"peers"}}, plot{title: "Requests for one operation", x: "peers", logX: true}
	for _, operation := range operations {
		table.Columns = append(table.Columns, operation+"_messages", operation+"_rounds")
		requests.y = append(requests.y, operation+"_messages")
	}
	table.Columns, requests.y = append(table.Columns, "log2_peers"), append(requests.y, "log2_peers")
	table.plots = []plot{requests}

	// Among anchors alone every insert would land in one place, behind them all.
	c.Nodes = max(c.Nodes, 2)
	w := newWorld(c)
	defer w.Close()
	for _, size := range c.sizes() {
		if err := w.growTo(ctx, size); err != nil {
			return table, err
		}
		var sums [len(operations)]cost
		for i := range c.Samples {
			if err := errors.Join(w.operate(&sums), ctx.Err()); err != nil {
				return table, err
			}
			c.report(fmt.Sprintf("operating among %d peers", size), i+1, c.Samples)
		}
		row := []float64{float64(size)}
		for _, sum := range sums {
			row = append(row, ratio(sum.messages, c.Samples), ratio(sum.rounds, c.Samples))
		}
		table.Rows = append(table.Rows, append(row, math.Log2(float64(size))))
	}
	return table, nil
}

// world is a simulated network with no faults.
type world struct {
	*sim.World
	cfg   Config
	nodes []ring.Key // in order
}

func newWorld(c Config) *world {
	return &world{cfg: c, World: sim.New(sim.Config{
		Seed: c.Seed, Alphabet: c.Alphabets[0], Successors: c.Successors, Net: sim.NetConditions{Delay: roundTrip / 2},
	})}
}

func (w *world) growTo(ctx context.Context, size int) error {
	for len(w.Peers) < size {
		if err := errors.Join(w.Grow(1), ctx.Err()); err != nil {
			return err
		}
		p := w.Peers[len(w.Peers)-1]
		nodes := randomNodes(w.Rand, p.ID, w.cfg.Nodes-1)
		if err := w.Do(p, time.Minute, p.Index.Graph().Add(nodes).Wait); err != nil {
			return fmt.Errorf("inserting the nodes of %v: %w", p, err)
		}
		w.nodes = append(append(w.nodes, ring.Anchor(p.ID)), nodes...)
		w.cfg.report("joining", len(w.Peers), size)
	}
	slices.SortFunc(w.nodes, ring.Key.Compare)
	return w.Settle(time.Minute)
}

type cost struct{ messages, rounds int }

// operate has a random peer do each operation once, and adds up the costs.
func (w *world) operate(sums *[len(operations)]cost) error {
	p := w.Peers[w.Rand.IntN(len(w.Peers))]
	g := p.Index.Graph()
	target := w.nodes[w.Rand.IntN(len(w.nodes))]
	fresh := []ring.Key{{Name: randomName(w.Rand), Publisher: p.ID, Host: p.ID}}
	length := min(rangeLength, len(w.nodes))
	span := w.nodes[w.Rand.IntN(len(w.nodes)-length+1):][:length]

	for i, operation := range [len(operations)]func(context.Context) error{
		func(ctx context.Context) error {
			if at, _, _ := g.Search(ctx, target); at != target {
				return errMissed
			}
			return nil
		},
		func(ctx context.Context) error { return g.Add(fresh).Wait(ctx) },
		func(ctx context.Context) error { return g.Remove(fresh).Wait(ctx) },
		func(ctx context.Context) error { return readAll(ctx, p.Index.Reader(), span) },
	} {
		began, before := w.Now(), w.requests()
		if err := w.Do(p, time.Minute, operation); err != nil {
			return fmt.Errorf("%s at %v: %w", operations[i], p, err)
		}
		sums[i].rounds += int((w.Now() - began) / roundTrip)
		w.Run(aftermath * roundTrip)
		sums[i].messages += w.requests() - before
	}
	return nil
}

func readAll(ctx context.Context, reader scan.Reader, nodes []ring.Key) error {
	page, err := reader.Read(ctx, query.Query{Window: ring.Span{From: nodes[0].Before(), To: nodes[len(nodes)-1].After()}, Limit: wire.MaxBatch})
	if err == nil && (len(page.Items) != len(nodes) || len(page.Holes) > 0) {
		err = fmt.Errorf("it returned %d of %d nodes, with %d holes", len(page.Items), len(nodes), len(page.Holes))
	}
	return err
}

// requests counts those of all peers so far, but for the failure detector's.
func (w *world) requests() (count int) {
	for kind, n := range w.Traffic.ByKind {
		if kind != new(wire.Probe).Kind() {
			count += n
		}
	}
	return count
}
