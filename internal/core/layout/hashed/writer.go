package hashed

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/placed"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// deliverySize is how many records are on their way to their hosts at once. Each
	// host gets only a share, and a round of links costs it as many messages for
	// a hundred nodes as for a thousand.
	deliverySize = 8 * records.ChunkSize
	// bulk is the number of records from which asking after each of them costs
	// more than waiting does.
	bulk = 64
)

// writer brings this peer's writes to their hosts. It runs on its caller's task.
type writer struct {
	base   *records.Base
	placer *placed.Placer
	store  *replicaStore
	keeper *placed.Keeper
}

// delivery is one record on its way to its hosts.
type delivery struct {
	protocol.Record
	hosts     []ring.Peer
	standings map[ring.Peer]wire.Standing
	reason    string
	// newer is a version that a host has, and that this peer did not know of.
	newer *protocol.Record
}

func (d *delivery) head() wire.Head { return wire.Head{Key: records.KeyOf(d.Record), Seq: d.Seq} }

func (d *delivery) tally(standing wire.Standing) (count int) {
	for _, host := range d.hosts {
		if d.standings[host] == standing {
			count++
		}
	}
	return count
}

// publish stores all of the records before it sends any, so that ErrPending is true of them all.
func (w writer) publish(ctx context.Context, own []protocol.Record) error {
	if len(own) >= bulk {
		defer w.store.index.beginBulkWrite(w.base.Seq.Next(w.base.Local.Env.Now()))()
	}
	if err := w.keeper.StoreOwn(ctx, own, w.store.committed); err != nil {
		return err
	}
	for chunk := range slices.Chunk(own, deliverySize) {
		if err := w.replicate(ctx, chunk); err != nil {
			return err
		}
	}
	return nil
}

// replicate returns once a majority of each record's hosts have linked it. The
// replicator sees to the others.
func (w writer) replicate(ctx context.Context, own []protocol.Record) (refusal error) {
	deliveries := make([]*delivery, len(own))
	for i, r := range own {
		deliveries[i] = &delivery{Record: r, standings: make(map[ring.Peer]wire.Standing, w.placer.Replicas)}
	}
	defer func(all []*delivery) {
		for i, d := range all {
			own[i] = d.Record // it may have been numbered again
		}
	}(slices.Clone(deliveries))
	turns := &turns{placer: w.placer}
	defer turns.releaseRest()
	var waited time.Duration
	for attempt := 0; ; attempt++ {
		unplaced := w.place(ctx, deliveries)
		if unplaced == nil {
			if err := w.deliver(ctx, deliveries, turns); err != nil && ctx.Err() == nil {
				return err
			}
		}
		var refused []*delivery
		if deliveries, refused = w.unfinished(deliveries, waited); len(refused) > 0 {
			if refusal = w.retract(ctx, refused); !errors.As(refusal, new(*records.RefusedError)) {
				return refusal
			}
		}
		if len(deliveries) == 0 {
			return refusal
		}
		if w.base.Local.Stopped() {
			return records.Pending(member.ErrStopped)
		}
		pause := timing.WritePoll.After(attempt)
		if err := w.base.Local.Env.Sleep(ctx, pause); err != nil {
			if unplaced != nil && !errors.Is(unplaced, err) {
				err = fmt.Errorf("%w; %w", err, unplaced)
			}
			return records.Pending(err)
		}
		waited += pause + turns.take(ctx, deliveries)
	}
}

// unfinished drops the deliveries that are done, and sets apart those that can no longer
// get a majority.
func (w writer) unfinished(deliveries []*delivery, waited time.Duration) (left, refused []*delivery) {
	for _, d := range deliveries {
		switch majority := len(d.hosts)/2 + 1; {
		case len(d.hosts) > 0 && len(d.hosts)-d.tally(wire.Refused) < majority:
			refused = append(refused, d)
		case d.tally(wire.Linked) < majority || d.tally(wire.Stored) > 0 && waited < timing.Straggler:
			left = append(left, d)
		default:
			w.store.index.confirm(d.head(), slices.DeleteFunc(d.hosts, func(p ring.Peer) bool { return d.standings[p] != wire.Linked })...)
		}
	}
	return left, refused
}

// place finds each record's hosts. If that fails it may succeed later.
func (w writer) place(ctx context.Context, deliveries []*delivery) error {
	names := make([]string, len(deliveries))
	for i, d := range deliveries {
		names[i] = d.Name
	}
	hosts, err := w.placer.Hosts(ctx, names)
	if err != nil {
		return fmt.Errorf("finding its hosts: %w", err)
	}
	for i, d := range deliveries {
		d.hosts = slices.Clone(hosts[i])
	}
	return nil
}

// deliver offers each record to the hosts that lack it, and asks those that have
// stored it whether it is linked.
func (w writer) deliver(ctx context.Context, deliveries []*delivery, turns *turns) error {
	x := exchange{placer: w.placer, share: len(deliveries) >= leastForTurns}
	for _, d := range deliveries {
		for _, host := range d.hosts {
			switch d.standings[host] {
			case wire.Missing, wire.Misplaced:
				x.offers.add(host, d.Record, func(v wire.Verdict) { w.hearOffer(d, host, v) })
				if x.share {
					turns.offered(host, d)
				}
			case wire.Stored:
				x.surveys.add(host, d.head(), func(v wire.Verdict) {
					if d.standings[host] = v.Standing; v.Standing == wire.Superseded {
						d.standings[host] = wire.Linked
					}
				})
			}
		}
	}
	x.send(ctx)
	return w.renumber(ctx, deliveries)
}

func (w writer) hearOffer(d *delivery, host ring.Peer, verdict wire.Verdict) {
	if d.standings[host] = verdict.Standing; verdict.Standing == wire.Refused {
		d.reason = verdict.Reason
	}
	if verdict.Standing != wire.Superseded {
		return
	}
	key, newer := d.head().Key, verdict.Newer
	if newer == nil || records.KeyOf(*newer) != key || newer.Seq < d.Seq || w.base.Rules.Verify(*newer) != nil {
		w.base.Local.ReportMisbehaviour(host, "it claimed a newer version that its publisher did not sign")
		d.standings[host] = wire.Missing
		return
	}
	var overtaken bool
	w.store.index.with(key, func(own *replica) { overtaken = w.base.Seq.Overtaken(d.Seq, newer.Seq, own.seq) })
	if overtaken && key.Publisher == w.base.Local.Self {
		d.standings[host] = wire.Stored // by a concurrent write, whose node will do
		return
	}
	if d.newer == nil || d.newer.Seq < newer.Seq {
		d.newer = newer
	}
}

// renumber writes superseded records again. That is how a write wins after the
// data folder was lost and the clock set back.
func (w writer) renumber(ctx context.Context, deliveries []*delivery) error {
	superseded := slices.DeleteFunc(slices.Clone(deliveries), func(d *delivery) bool { return d.newer == nil })
	own := make([]protocol.Record, len(superseded))
	for i, d := range superseded {
		if own[i] = d.Record; d.Publisher != w.base.Local.Self.PeerID() {
			return &records.SupersededError{Newer: *d.newer}
		}
		w.base.Seq.Advance(d.newer.Seq)
	}
	if err := w.keeper.StoreOwn(ctx, own, w.store.committed); err != nil {
		return err
	}
	for i, d := range superseded {
		d.Record, d.newer = own[i], nil
		clear(d.standings)
	}
	return nil
}

// retract drops this peer's copies of records that no host took, so as not to
// offer them again, and returns the first refusal. A record that some host did
// take has replaced the version before it, and must stay.
func (w writer) retract(ctx context.Context, refused []*delivery) error {
	var heads []wire.Head
	for _, d := range refused {
		if d.tally(wire.Stored)+d.tally(wire.Linked) == 0 {
			heads = append(heads, d.head())
		} else {
			d.reason += placed.PartlyTaken
		}
	}
	if err := w.store.editVersions(ctx, heads, func(_ ring.Key, e store.Entry) (*store.Entry, bool) { return nil, !e.Hosted }); err != nil {
		return err
	}
	return &records.RefusedError{Name: refused[0].Name, Reason: refused[0].reason}
}
