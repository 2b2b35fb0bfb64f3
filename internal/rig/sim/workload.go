package sim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// hotName is written by every peer, by several tasks at once.
	hotName = "hot"
)

// employ starts a peer's workers.
func (r *run) employ(p *Peer) {
	const workers = 2
	pause := 2 * time.Second
	if r.Faults != NoFaults {
		pause *= 6
	}
	r.busy[p] = workers
	for range workers {
		p.Go(func(ctx context.Context) {
			for Sleep(ctx, r.between(0, pause)) == nil && r.world.now < r.until && !r.retired[p] && !r.stopping[p] {
				// Bursts make operations of different peers meet.
				_ = Sleep(ctx, time.Second/2-r.world.now%(time.Second/2))
				r.work(WithTimeout(ctx, opTimeout), p)
			}
			r.busy[p]--
		})
	}
	if p.number%4 == 0 {
		r.watch(p, true)
	}
	if len(p.Mirrors) > 0 {
		r.useMirror(p)
	}
}

// name picks from fewer names where there are replicas, to keep the graph as large.
func (r *run) name() string {
	return fmt.Sprintf("%c/%02d", 'a'+r.world.Rand.IntN(3), r.world.Rand.IntN(30/max(r.world.Replicas, 1)))
}

func (r *run) work(ctx context.Context, p *Peer) {
	choice := r.world.Rand.IntN(100)
	if p.client && r.world.Replicas == 0 {
		choice = 60 + choice%40
	}
	var names []string
	switch {
	case choice == 0 && r.world.Replicas > 0 && r.world.Rand.IntN(2) == 0: // enough for a write to open buckets first
		for i, first := 0, r.world.Rand.IntN(40); i < 80; i++ {
			names = append(names, fmt.Sprintf("m/%03d", first+i))
		}
		r.write(ctx, p, names, false)
	case choice < 3 && r.world.Replicas > 0:
		r.askForSplit(ctx, p)
	case choice < 12:
		r.write(ctx, p, []string{r.name()}, false)
	case choice < 20:
		for range 2 + r.world.Rand.IntN(15) {
			names = append(names, r.name())
		}
		r.write(ctx, p, names, false)
	case choice < 30: // time-ordered appends all fall into one interval
		for range 1 + r.world.Rand.IntN(3) {
			r.appends++
			names = append(names, fmt.Sprintf("t/%05d", r.appends))
		}
		r.write(ctx, p, names, false)
	case choice < 45: // neighbouring names, so that deletes are adjacent too
		r.oracle.history.Ascend(&recordHistory{key: ring.Key{Name: pick(r.world, r.name(), "t/")}}, func(b *recordHistory) bool {
			if b.key.Publisher == p.ID {
				names = append(names, b.key.Name)
			}
			return len(names) < 6
		})
		r.write(ctx, p, names, true)
	case choice < 60:
		r.write(ctx, p, []string{hotName}, choice < 52)
	case choice < 75:
		r.get(ctx, p, pick(r.world, hotName, hotName, r.name()))
	default:
		r.page(ctx, p)
	}
}

// askForSplit does what any writer may. Mostly the new bucket stays small, and later merges.
func (r *run) askForSplit(ctx context.Context, p *Peer) {
	cut, asked := ring.Key{Name: r.name() + pick(r.world, "", "~")}, pick(r.world, r.world.Peers...)
	inquiry := wire.Inquiry{Window: ring.Span{From: cut, To: cut.After()}}
	reply, ok := p.process.Wave(ctx, []wire.Call{{To: asked.ID, Request: &wire.Examine{Inquiries: []wire.Inquiry{inquiry}}}})[0].(*wire.Examined)
	if !ok || len(reply.Reports[0].Leads) == 0 {
		return
	}
	// Only some of the voters hear of it, so that proposals collide.
	b := reply.Reports[0].Leads[0]
	r.world.logf("%v asks for %v to be cut at %q", p, b, cut.Name)
	hosts := b.Voters.Hosts()[r.world.Rand.IntN(len(b.Voters)):]
	p.process.Wave(ctx, wire.ToEach(hosts, &wire.Split{Cuts: []wire.Cuts{{Bucket: b.ID(), At: []ring.Key{cut}}}}))
}

func (r *run) write(ctx context.Context, p *Peer, names []string, remove bool) {
	ops, writes := make([]*Op, len(names)), make([]records.Write, len(names))
	for i, name := range names {
		value := ""
		if r.values++; !remove {
			value = fmt.Sprint(r.values)
		}
		ops[i] = r.oracle.begin(ring.Key{Name: name, Publisher: p.ID}, value)
		writes[i] = records.Write{Name: name, Value: []byte(value)}
	}
	var err error
	if remove {
		_, err = p.Index.Delete(ctx, names)
	} else {
		err = p.Index.Put(ctx, writes)
	}
	r.world.logf("%v wrote %v (remove: %v): %v", p, names, remove, err)
	for i, op := range ops {
		if r.oracle.end(op, err == nil); err == nil {
			r.expectEvent(ring.Key{Name: names[i], Publisher: p.ID}, op)
		}
	}
	r.result.Writes += len(ops)
	if err != nil && r.flawless && !r.retired[p] && r.world.now < r.until {
		r.fail(fmt.Errorf("a write at %v failed though nothing is wrong: %w", p, err))
	}
}

// collect adds a query's records and holes to a.
func (r *run) collect(ctx context.Context, p *Peer, q query.Query, a *answer) error {
	for record, err := range p.Index.Range(ctx, q) {
		if err != nil {
			return a.note(err)
		}
		a.records = append(a.records, record)
	}
	return nil
}

func (a *answer) note(err error) error {
	var partial *scan.PartialError
	if !errors.As(err, &partial) {
		return err
	}
	a.holes = append(a.holes, partial.Holes...)
	return nil
}

func (r *run) get(ctx context.Context, p *Peer, name string) {
	began := r.world.now
	a := answer{began: r.oracle.tick(), window: ring.Span{From: ring.Key{Name: name}, To: ring.Key{Name: name + "\x00"}}}
	found, err := p.Index.Get(ctx, name, query.All())
	if a.records = found; a.note(err) != nil {
		return
	}
	r.review(p, began, a)
	if name != hotName || len(a.holes) > 0 {
		return
	}
	ended := r.oracle.tick()
	for _, publisher := range r.world.Peers {
		op := Op{Read: true, Began: a.began, Acked: ended}
		for _, record := range found {
			if keyOf(record).Publisher == publisher.ID {
				op.Value = string(record.Value)
			}
		}
		if b := r.oracle.of(ring.Key{Name: name, Publisher: publisher.ID}); !r.retired[publisher] {
			b.gets = append(b.gets, op)
		}
	}
}

// page reads a range by cursor, in either direction, as one answer.
func (r *run) page(ctx context.Context, p *Peer) {
	q := query.Query{Window: ring.AllNames, Reverse: r.world.Rand.IntN(2) == 0, Limit: pick(r.world, 0, 0, 1, 5, 20)}
	if r.world.Rand.IntN(3) > 0 {
		q.Window = ring.Span{From: ring.Key{Name: r.name()}, To: pick(r.world, ring.End, ring.Key{Name: r.name()})}
	}
	began := r.world.now
	a := answer{began: r.oracle.tick(), window: q.Window, reverse: q.Reverse}
	for pages := 0; ; pages++ {
		held := len(a.records)
		if r.collect(ctx, p, q, &a) != nil {
			return
		}
		if q.Limit == 0 || len(a.records)-held < q.Limit {
			break
		}
		last := keyOf(a.records[len(a.records)-1])
		read := a.window
		if q.Reverse {
			q.Window.To, read.From = last, last
		} else {
			q.Window.From, read.To = last.After(), last.After()
		}
		if pages == 2 {
			a.window = read
			break
		}
	}
	r.review(p, began, a)
}

func (r *run) review(reader *Peer, began time.Duration, a answer) {
	s, promised := r.scopeOf(reader, began)
	if r.result.Reads++; promised {
		r.result.InScope++
	}
	if len(a.holes) > 0 {
		r.result.Partial++
		if r.flawless {
			r.fail(fmt.Errorf("a read at %v is partial though nothing is wrong: %v", reader, a.holes))
		}
	}
	if err := r.oracle.judge(a, s); err != nil {
		r.fail(fmt.Errorf("a read at %v from %v: %w", reader, began, err))
	}
}
