package client

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// whole returns a read for a replica's records with their values, and its tombstones.
func (r reader) whole(read wire.Read) wire.Read {
	read.Tombstones, read.Brief, read.Limit = true, false, max(read.Limit, min(2*r.client.Base.Settings().BucketSize, wire.MaxBatch), MaxParcel)
	return read
}

// merge reads parts whose voters differ. It brings what it returns to a quorum first, so that
// no later read goes back.
func (r reader) merge(ctx context.Context, parts []*part) {
	var questions []question
	for _, p := range parts {
		for voter := range p.bucket.Voters {
			questions = append(questions, question{p, voter, r.whole(r.readOf(p))})
		}
	}
	r.ask(ctx, questions)

	var repairs []*shipment
	repaired := map[*shipment]*part{}
	for _, p := range parts {
		copies, liars := r.genuineCopies(p.bucket.Voters.Hosts(), p.slices)
		p.window, p.counted, p.absent = p.reach(), 0, liars
		if p.window.IsEmpty() {
			r.fail(p)
			continue
		}
		var lacking []*Item
		p.done, p.records = true, nil
		for holders := range newest(copies, p.window, r.q.Reverse) {
			p.records = append(p.records, *holders[0].Record)
			if !p.bucket.Voters.Quorum(holders.has) {
				lacking = append(lacking, NewItem(*holders[0].Record, holders[0].age))
			}
		}
		for _, s := range shipmentsOf(p.bucket, lacking) {
			repairs, repaired[s] = append(repairs, s), p
		}
	}
	r.repair(ctx, repairs)
	for _, s := range repairs {
		p := repaired[s]
		if slices.ContainsFunc(s.items, (*Item).pending) {
			p.done, p.obstacle = false, s.obstacle
		}
		// Records must stay readable at hosts that have no room for more.
		p.unrepaired = p.unrepaired || slices.ContainsFunc(s.items, func(it *Item) bool { return it.Outcome != Stored })
	}
}

// repair brings versions to a quorum. Hosts take none from a reader that may not carry records.
// They fetch it from their siblings instead, and the reader asks until they have.
func (r reader) repair(ctx context.Context, repairs []*shipment) {
	const rounds = 8
	for round := 0; len(repairs) > 0 && round < rounds; round++ {
		if round > 0 && r.client.local.Env.Sleep(ctx, timing.ChangePoll.After(round)) != nil {
			return
		}
		r.client.send(ctx, repairs, Manner{Copied: true})
		repairs = slices.DeleteFunc(slices.Clone(repairs), func(s *shipment) bool { return !s.awaitsPull() })
	}
}

// salvage returns the near end of a hole, with whatever the hosts that answer have of it.
func (r reader) salvage(ctx context.Context, hole *Tile, failed *part) *part {
	p := &part{window: hole.Span, absent: ring.Union(slices.Clone(r.client.AbsentFrom(hole)), failed.absent...)}
	if r.holder != nil {
		return p // a mirror takes nothing from a hole
	}
	var hosts []ring.Peer
	for _, s := range append(slices.Clone(hole.Remains), hole.Best) {
		if s.Descriptor != nil {
			hosts = ring.Union(hosts, s.Holders()...)
		}
	}
	q := r.q.Query
	q.Window = hole.Span
	answers := r.fetch(ctx, member.ToEach(hosts, r.whole(wire.Read{Query: q.ForHosts()})))
	copies, _ := r.genuineCopies(hosts, answers)
	for _, s := range answers {
		if s != nil && len(s.Records) > 0 {
			p.window = p.window.Intersect(s.Window)
		}
	}
	for holders := range newest(copies, p.window, r.q.Reverse) {
		p.records = append(p.records, *holders[0].Record)
	}
	return p
}

// copyOf is one host's version of a record.
type copyOf struct {
	*protocol.Record
	key ring.Key
	age time.Duration
	// answer is the position of the host's answer.
	answer int
}

// genuineCopies returns what the hosts served. It takes out the answer of one that served a forgery.
func (r reader) genuineCopies(hosts []ring.Peer, answers []*wire.Slice) (copies []copyOf, liars []ring.Peer) {
	// Replicas mostly hold the same, and each version is checked once.
	proven := map[string]bool{}
	for n, s := range answers {
		if s == nil {
			continue
		}
		var unseen []protocol.Record
		var forms []string
		for i, record := range s.Records {
			if form := string(record.AppendBody(records.AppendVersion(nil, &s.Records[i]))); !proven[form] {
				unseen, forms = append(unseen, record), append(forms, form)
			}
		}
		stripped := slices.ContainsFunc(unseen, records.Stripped)
		if stripped {
			r.base.Local.ReportMisbehaviour(hosts[n], "it served a record without its value")
		}
		if stripped || !r.genuine(hosts[n], unseen) {
			answers[n], liars = nil, append(liars, hosts[n])
			continue
		}
		for _, form := range forms {
			proven[form] = true
		}
		for i := range s.Records {
			copies = append(copies, copyOf{&s.Records[i], records.KeyOf(s.Records[i]), s.Age(i), n})
		}
	}
	return copies, liars
}

// holders are the copies of one version of a record. If any has its value, the first does.
type holders []copyOf

func (h holders) has(answer int) bool {
	return slices.ContainsFunc(h, func(c copyOf) bool { return c.answer == answer })
}

// newest yields the last version of each record in a window, in the order of reading.
func newest(copies []copyOf, window ring.Span, reverse bool) iter.Seq[holders] {
	copies = slices.DeleteFunc(copies, func(c copyOf) bool { return !window.Contains(c.key) })
	slices.SortStableFunc(copies, func(a, b copyOf) int {
		byKey := a.key.Compare(b.key)
		if reverse {
			byKey = -byKey
		}
		return cmp.Or(byKey, records.CompareVersions(b.Record, a.Record), len(a.ValueHash)-len(b.ValueHash))
	})
	return func(yield func(holders) bool) {
		for first := 0; first < len(copies); {
			same, next := first, first
			for ; next < len(copies) && copies[next].key == copies[first].key; next++ {
				if records.CompareVersions(copies[next].Record, copies[first].Record) == 0 {
					same++
				}
			}
			if !yield(copies[first:same]) {
				return
			}
			first = next
		}
	}
}
