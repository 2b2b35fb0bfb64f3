package sim

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// smallBuckets is a bucket size at which every test has several.
const smallBuckets = 16

// grown returns a settled world of so many members, 10 ms apart.
func grown(t *testing.T, cfg Config, members int) *World {
	t.Helper()
	cfg.Net.Delay = 5 * time.Millisecond
	w := New(cfg)
	t.Cleanup(w.Close)
	succeed(t, w.Grow(members))
	if w.Run(maxNewsDelay); cfg.Replicas > 0 && cfg.RebalanceAfter == 0 {
		w.Run(w.RebalanceAfter) // so that the first bucket is where it belongs
	}
	settle(t, w)
	return w
}

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func settle(t *testing.T, w *World) {
	t.Helper()
	succeed(t, w.Settle(settleLimit))
}

func writesOf(value string, names []string) []records.Write {
	writes := make([]records.Write, len(names))
	for i, name := range names {
		writes[i] = records.Write{Name: name, Value: []byte(value)}
	}
	return writes
}

func put(t *testing.T, p *Peer, value string, names ...string) {
	t.Helper()
	succeed(t, p.world.Do(p, time.Hour, func(ctx context.Context) error { return p.Index.Put(ctx, writesOf(value, names)) }))
}

func remove(t *testing.T, p *Peer, names ...string) {
	t.Helper()
	succeed(t, p.world.Do(p, time.Hour, func(ctx context.Context) error {
		_, err := p.Index.Delete(ctx, names)
		return err
	}))
}

// list returns name=value for each record that could be read.
func list(p *Peer, q query.Query) (rows []string, err error) {
	if q.Window == (ring.Span{}) {
		q.Window = ring.AllNames
	}
	err = p.world.Do(p, time.Hour, func(ctx context.Context) error {
		for record, err := range p.Index.Range(ctx, q) {
			if err != nil {
				return err
			}
			rows = append(rows, record.Name+"="+string(record.Value))
		}
		return nil
	})
	return rows, err
}

func wantListing(t *testing.T, p *Peer, want ...string) {
	t.Helper()
	if got, err := list(p, query.Query{}); err != nil || fmt.Sprint(got) != fmt.Sprint(want) {
		t.Fatalf("%v lists %v (%v), want %v", p, got, err, want)
	}
}

func randomNames(w *World, count int) []string {
	names := make([]string, count)
	for i := range names {
		names[i] = fmt.Sprintf("%012x", w.Rand.Uint64()>>16)
	}
	return names
}

// scatter has each member publish so many random names.
func scatter(t *testing.T, w *World, each int) {
	t.Helper()
	for _, p := range w.Live() {
		put(t, p, "v", randomNames(w, each)...)
	}
	settle(t, w)
}

// cost is the traffic of an operation, the failure detector's aside.
type cost struct{ requests, waves int }

func costOf(w *World, operation func()) cost {
	sum := func() (c cost) {
		for kind, count := range w.Traffic.ByKind {
			if kind != "probe" {
				c.requests += count
			}
		}
		return cost{c.requests, w.Traffic.Waves}
	}
	before := sum()
	operation()
	after := sum()
	return cost{after.requests - before.requests, after.waves - before.waves}
}

// joinedClient returns a new client that knows all hosts.
func joinedClient(t *testing.T, w *World) *Peer {
	client := w.AddClient()
	succeed(t, w.Do(client, time.Minute, func(ctx context.Context) error { return client.Join(ctx, w.Peers[0]) }))
	w.Run(maxNewsDelay + time.Second)
	return client
}

func wantCount(t *testing.T, p *Peer, want int) {
	t.Helper()
	if rows, err := list(p, query.Query{}); err != nil || len(rows) != want {
		t.Fatalf("%v lists %d records (%v), want %d", p, len(rows), err, want)
	}
}

// held returns the buckets of which a peer has replicas at a name.
func held(p *Peer, name string) []*descriptor.Descriptor {
	return examine(p, wire.Inquiry{Window: ring.SpanOfName(name)}).Leads
}

func examine(p *Peer, q wire.Inquiry) wire.Report {
	return p.Index.Handle(p.ID, &wire.Examine{Inquiries: []wire.Inquiry{q}}).(*wire.Examined).Reports[0]
}

func stateOf(p *Peer, b *descriptor.Descriptor) wire.ReplicaState {
	return examine(p, wire.Inquiry{Bucket: b.ID()}).State
}

// bucketOf returns the highest bucket that a live member has at a name.
func bucketOf(w *World, name string) *descriptor.Descriptor {
	var all []*descriptor.Descriptor
	for _, p := range w.Live() {
		all = append(all, held(p, name)...)
	}
	return slices.MaxFunc(all, (*descriptor.Descriptor).Compare)
}

// votersOf returns the peers that a bucket names, in order.
func votersOf(w *World, b *descriptor.Descriptor) (voters []*Peer) {
	for _, v := range b.Voters {
		voters = append(voters, w.byID[v.Host])
	}
	return voters
}
