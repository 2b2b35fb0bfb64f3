package bucket

import (
	"cmp"
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// maxParcel and maxParcelBytes keep a parcel a small part of a message.
	maxParcel, maxParcelBytes = 256, wire.MessageBudget / 4
	// fewItems are sent again whole, since asking first would cost a round trip.
	fewItems = 8
	// copyAttempts is how often background work tries at once, before it waits for a tick.
	copyAttempts = 4
)

// courier brings records to the replicas of their buckets. Writes, repairs, hand-overs
// and audits all go through it. It runs on its caller's task.
type courier struct {
	caller *caller
	dir    *directory
}

// item is a record on its way.
type item struct {
	protocol.Record
	key  ring.Key
	done bool
	// refusal is set if too many hosts refuse it. taken is set if any host has it, and
	// spurned if any has refused.
	refusal        string
	taken, spurned bool
	// newer is a version that a host has, and that the writer did not know of.
	newer *protocol.Record
}

func (it *item) head() wire.Head { return wire.Head{Key: it.key, Seq: it.Seq} }
func (it *item) ended() bool     { return it.done || it.refusal != "" }

func itemsOf(list []protocol.Record) []*item {
	room, items := make([]item, len(list)), make([]*item, len(list))
	for i := range list {
		room[i], items[i] = item{Record: list[i], key: records.KeyOf(list[i])}, &room[i]
	}
	return items
}

func sortedItems(items []*item) []*item {
	return slices.SortedStableFunc(slices.Values(items), func(a, b *item) int { return a.key.Compare(b.key) })
}

// manner is how items are delivered.
type manner struct {
	// askFirst sends only the records that a host says it lacks.
	askFirst bool
	// toAll is done only when no replica is missing, for a sender that will let go of its copy.
	toAll bool
	// prompt has replicas that give no quorum look at the graph again.
	prompt bool
	// outdated, if set, judges a host's claim to have a newer version, which otherwise
	// counts as having this one.
	outdated func(it *item, host ring.Peer, newer *protocol.Record) (counts bool)
}

// shipment is some items for one bucket.
type shipment struct {
	bucket bucket
	items  []*item
}

type (
	parcelPoll  = poll[wire.Parcel, wire.Receipt]
	parcelVoter = voter[wire.Receipt]
)

// copy is a few attempts at bringing records, in order, to all of their hosts.
func (c courier) copy(ctx context.Context, items []*item) (settled bool) {
	for attempt := 0; attempt < copyAttempts && len(items) > 0 && ctx.Err() == nil; attempt++ {
		if attempt > 1 {
			_ = c.caller.local.Env.Sleep(ctx, timing.RepairPause) // the loop looks at ctx
		}
		_ = c.attempt(ctx, items, manner{askFirst: true, toAll: true, prompt: attempt == promptAfter}) // the items show what failed
		items = slices.DeleteFunc(slices.Clone(items), (*item).ended)
	}
	return len(items) == 0
}

// group returns sorted items by bucket, but for those that have none. It goes from right
// to left, as reads of the directory do. If the first bucket is missing, it is opened.
func (c courier) group(ctx context.Context, items []*item) (shipments []shipment, err error) {
	for len(items) > 0 {
		run, none, err := c.dir.cover(ctx, ring.Span{From: ring.FirstName, To: items[len(items)-1].key.After()}, true, 1, nil)
		if err == nil && len(run) == 0 && none.whole {
			_, err = c.caller.open(ctx, ring.FirstName)
		}
		if err != nil || len(run) == 0 {
			return shipments, err
		}
		first, _ := slices.BinarySearchFunc(items, run[0].start, func(it *item, k ring.Key) int { return it.key.Compare(k) })
		shipments, items = append(shipments, shipment{run[0], items[first:]}), items[:first]
	}
	return shipments, nil
}

// attempt sends sorted items once, and marks those that are done or refused. Its error
// says why some could not be sent.
func (c courier) attempt(ctx context.Context, items []*item, m manner) error {
	groups, err := c.group(ctx, items)
	var shipments []shipment
	for _, g := range slices.Backward(groups) {
		for rest := g.items; len(rest) > 0; {
			size := 0
			for bytes := 0; size < min(len(rest), maxParcel) && bytes < maxParcelBytes; size++ {
				bytes += weightOf(&rest[size].Record)
			}
			shipments, rest = append(shipments, shipment{g.bucket, rest[:size]}), rest[size:]
		}
	}
	polls := make([]parcelPoll, len(shipments))
	for i, s := range shipments {
		parcel := wire.Parcel{Start: s.bucket.start}
		for _, it := range s.items {
			if m.askFirst {
				parcel.Heads = append(parcel.Heads, it.head())
			} else {
				parcel.Records = append(slices.Grow(parcel.Records, len(s.items)-len(parcel.Records)), it.Record)
			}
		}
		polls[i] = parcelPoll{ballot: newBallot[wire.Receipt](c.caller.rule, s.bucket), question: func(int) wire.Parcel { return parcel }}
	}
	conduct(ctx, c.caller.local, c.caller.parcels, polls, nil, func(_ ring.Peer, p wire.Parcel, r *wire.Receipt) (wire.Replica, bool) {
		return r.Replica, fits(p, r)
	})
	if m.askFirst {
		c.sendLacking(ctx, shipments, polls, m)
	}
	var unsure []bucket
	for i, s := range shipments {
		b := polls[i].ballot
		learn(c.dir, b)
		if !judge(b, s.items, m) && m.prompt {
			unsure = append(unsure, bucket{start: b.start, hosts: b.hosts()})
		}
	}
	c.caller.tell(ctx, wire.Open, unsure...)
	return err
}

func fits(p wire.Parcel, r *wire.Receipt) bool {
	return len(r.Verdicts) == 0 || len(r.Verdicts) == len(p.Records)+len(p.Heads)
}

// sendLacking follows heads with the records that each replica lacks, and puts the new
// verdicts in place of the old.
func (c courier) sendLacking(ctx context.Context, shipments []shipment, polls []parcelPoll, m manner) {
	type followUp struct {
		*ballot[wire.Receipt]
		voter     *parcelVoter
		positions []int
	}
	var questions []member.Question[wire.Parcel]
	var followUps []followUp
	for i, s := range shipments {
		for _, v := range polls[i].voters {
			f, parcel := followUp{ballot: polls[i].ballot, voter: v}, wire.Parcel{Start: s.bucket.start}
			for j := 0; v.present() && j < len(v.answer.Verdicts); j++ {
				if standing := v.answer.Verdicts[j].Standing; standing == wire.Missing || standing == wire.Superseded && m.outdated != nil {
					f.positions, parcel.Records = append(f.positions, j), append(parcel.Records, s.items[j].Record)
				}
			}
			if len(f.positions) > 0 {
				followUps, questions = append(followUps, f), append(questions, member.Question[wire.Parcel]{To: v.host, Item: parcel})
			}
		}
	}
	for i, receipt := range c.caller.parcels.Ask(ctx, c.caller.local, questions) {
		if f := followUps[i]; receipt != nil && fits(questions[i].Item, receipt) {
			verdicts := slices.Clone(f.voter.answer.Verdicts)
			for j, verdict := range receipt.Verdicts {
				verdicts[f.positions[j]] = verdict
			}
			f.hear(f.voter, &wire.Receipt{Verdicts: verdicts}, receipt.Replica)
		}
	}
}

// judge marks the items, and reports whether all have ended.
func judge(b *ballot[wire.Receipt], items []*item, m manner) (ended bool) {
	ended = true
	holds := make(map[*parcelVoter]bool, len(b.voters))
	serves := func(v *parcelVoter) bool { return holds[v] || v.State == wire.HandingOver }
	for i, it := range items {
		var refusers []ring.Peer
		reason := ""
		for _, v := range b.voters {
			if holds[v] = false; !v.present() || len(v.answer.Verdicts) == 0 {
				continue
			}
			switch verdict := v.answer.Verdicts[i]; verdict.Standing {
			case wire.Stored:
				holds[v], it.taken = true, true
			case wire.Superseded:
				holds[v] = m.outdated == nil || verdict.Newer != nil && m.outdated(it, v.host, verdict.Newer)
			case wire.Refused:
				refusers, reason, it.spurned = append(refusers, v.host), verdict.Reason, true
			}
		}
		switch {
		case b.carried(serves):
			it.done = !m.toAll || len(b.missing(serves)) == len(refusers)
		case len(refusers) > b.rule.minority() || len(refusers) > 0 && len(refusers) > b.rule.hosts(b.start)-b.rule.need(b.start):
			it.refusal = cmp.Or(reason, "a host gave no reason")
		}
		ended = ended && it.ended()
	}
	return ended
}
