package bucket

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// part is the read of one bucket.
type part struct {
	bucket bucket
	asked  ring.Span

	// done is set if a quorum answered for window, which is the near part of asked.
	done, hole bool
	window     ring.Span
	// records are genuine, and may include tombstones. counted are those left on the hosts.
	records []protocol.Record
	counted int
	// unrepaired is set if the replicas differ, so that the next read may see older versions.
	unrepaired           bool
	hosts, silent, liars []ring.Peer
}

func (p *part) question(q records.PageQuery) wire.Read {
	q.Window = p.asked
	return wire.Read{Start: p.bucket.start, Query: q.ForHosts()}
}

// reach returns the window for which a ballot is carried.
func (p *part) reach(b *readBallot, reverse bool) (ring.Span, bool) {
	edge, carried := b.reach(func(v *readVoter) ring.Key {
		if v.answer.Window.IsEmpty() {
			return near(p.asked, reverse)
		}
		return far(v.answer.Window, reverse)
	}, reverse)
	window, _ := cutAt(p.asked, edge, reverse)
	return window, carried && !window.IsEmpty()
}

// read makes one attempt at each part. It asks the nearest replica for the records
// and the next for their digest. Only if those differ does it fetch all, and merge.
func (r reader) read(ctx context.Context, q records.PageQuery, parts []*part) {
	polls := make([]readPoll, len(parts))
	for i, p := range parts {
		b := newBallot[wire.Slice](r.caller.rule, bucket{start: p.bucket.start, hosts: r.nearestFirst(p.bucket.hosts)})
		polls[i] = readPoll{ballot: b, enough: func() bool { return b.carried(anyAnswer) && sameEnds(b) }, question: func(position int) wire.Read {
			read := p.question(q)
			if read.Tally = position > 0 || q.Counting; q.Counting {
				read.Limit = 0
			}
			return read
		}}
	}
	if !r.inTime(ctx, q, polls) {
		return
	}
	var agreed, differing []*part
	var sources []ring.Peer
	for i, p := range parts {
		b := polls[i].ballot
		learn(r.dir, b)
		p.hosts, p.silent = b.hosts(), b.missing(func(v *readVoter) bool { return isReady(v.State) })
		if window, carried := p.reach(b, q.Reverse); carried && agree(b, window, q, r.base.Local.Env.Now()) {
			if p.done, p.window, p.records = true, window, b.voters[0].answer.Records; q.Counting {
				p.counted = b.voters[0].answer.Count
			}
			agreed, sources = append(agreed, p), append(sources, b.voters[0].host)
		} else if carried {
			p.bucket.hosts, differing = p.hosts, append(differing, p)
		}
	}
	r.merge(ctx, q, append(differing, r.verify(agreed, sources)...))
}

// inTime conducts polls, and reports whether they were quick enough to count: a replica
// that has handed over stays only for so long.
func (r reader) inTime(ctx context.Context, q records.PageQuery, polls []readPoll) bool {
	env := r.base.Local.Env
	began := env.Now()
	r.caller.fetch(ctx, polls, q.Trace)
	return env.Now().Sub(began).Abs() < timing.Attempt
}

// sameEnds reports whether a further answer could not change where the bucket ends.
func sameEnds(b *readBallot) bool {
	first := slices.IndexFunc(b.voters, (*readVoter).present)
	return b.count(func(v *readVoter) bool { return v.End != b.voters[first].End }) == 0
}

// agree reports whether all answers are about the window, and sum up the first one's records.
func agree(b *readBallot, window ring.Span, q records.PageQuery, now time.Time) bool {
	source := b.voters[0]
	if !source.present() {
		return false
	}
	count, digest := source.answer.Count, source.answer.Digest
	if !q.Counting {
		var sum digester
		for i := range source.answer.Records {
			record := &source.answer.Records[i]
			if record.Deleted && !q.Tombstones || record.ValueHash != nil && !q.Brief && !records.Expired(*record, now) {
				return false
			}
			sum.add(record)
		}
		count, digest = sum.count, sum.digest()
	}
	return b.count(func(v *readVoter) bool {
		return v.answer.Window != window || v.answer.Count != count || v.answer.Digest != digest
	}) == 0
}

// verify checks the signatures of all parts in one batch, and returns those that have a forgery.
func (r reader) verify(parts []*part, sources []ring.Peer) (forged []*part) {
	var unproven []protocol.Record
	for i, p := range parts {
		unproven = r.appendUnproven(unproven, sources[i], p.records)
	}
	if len(unproven) == 0 || r.base.Rules.VerifyBatch(unproven) {
		return nil
	}
	for i, p := range parts {
		if !r.genuine(sources[i], p.records) {
			p.done, p.records, p.liars, forged = false, nil, sources[i:i+1:i+1], append(forged, p)
		}
	}
	return forged
}

// appendUnproven leaves out what comes from this peer's own store or from its publisher,
// since streams are authenticated.
func (r reader) appendUnproven(unproven []protocol.Record, source ring.Peer, served []protocol.Record) []protocol.Record {
	for i := 0; i < len(served) && source != r.base.Local.Self; i++ {
		if served[i].Publisher != source.PeerID() {
			unproven = append(unproven, served[i])
		}
	}
	return unproven
}

func (r reader) genuine(source ring.Peer, served []protocol.Record) bool {
	if unproven := r.appendUnproven(nil, source, served); len(unproven) > 0 && !r.base.Rules.VerifyBatch(unproven) {
		r.base.Local.ReportMisbehaviour(source, "it served a record that its publisher did not sign")
		return false
	}
	return true
}

// fetchAll asks every replica of each part for its records and tombstones.
func (r reader) fetchAll(ctx context.Context, q records.PageQuery, parts []*part) (polls []readPoll, inTime bool) {
	for _, p := range parts {
		read := p.question(q)
		read.Tombstones, read.Brief, read.Limit = true, false, max(q.Limit, min(2*r.size, wire.MaxBatch))
		polls = append(polls, r.caller.toAll(p.bucket, read))
	}
	return polls, r.inTime(ctx, q, polls)
}

// merge reads parts whose replicas differ, and repairs those, so that no later read goes back.
func (r reader) merge(ctx context.Context, q records.PageQuery, parts []*part) {
	polls, inTime := r.fetchAll(ctx, q, parts)
	var repairs []*item
	var repaired []*part
	for i := 0; i < len(parts) && inTime; i++ {
		p, b := parts[i], polls[i].ballot
		copies := r.genuineCopies(p, b)
		p.hosts, p.silent = b.hosts(), b.missing(func(v *readVoter) bool { return isReady(v.State) })
		if p.window, p.done = p.reach(b, q.Reverse); !p.done {
			continue
		}
		var lacking []protocol.Record
		p.records, lacking = newest(copies, p.window, b.count(func(v *readVoter) bool { return isReady(v.State) }), q.Reverse)
		for _, item := range itemsOf(lacking) {
			repairs, repaired = append(repairs, item), append(repaired, p)
		}
	}
	_ = r.post.attempt(ctx, sortedItems(repairs), manner{}) // the items show what failed
	for i, item := range repairs {
		repaired[i].unrepaired = repaired[i].unrepaired || !item.done
	}
}

// salvage makes a hole of a part, with whatever its replicas that answer have.
func (r reader) salvage(ctx context.Context, q records.PageQuery, p *part, window ring.Span) *part {
	if p.hole = true; len(p.bucket.hosts) > 0 {
		p.asked = window.Intersect(p.bucket.span())
		polls, _ := r.fetchAll(ctx, q, []*part{p})
		b := polls[0].ballot
		copies, cut := r.genuineCopies(p, b), ring.Span{}
		// The hole goes as far as the longest answer, so that a short one hides nothing.
		for _, v := range b.voters {
			if v.present() && len(v.answer.Records) > 0 {
				if cut.IsEmpty() {
					cut = v.answer.Window
				}
				cut = cut.Hull(v.answer.Window)
			}
		}
		if p.window = p.asked; !cut.IsEmpty() {
			p.window = cut
		}
		p.records, _ = newest(copies, p.window, 0, q.Reverse)
	}
	if p.window.IsEmpty() {
		p.window = window
	}
	if len(p.silent) == 0 {
		p.silent = r.base.Local.Members.Snapshot().Dead
	}
	return p
}

// copyOf is one replica's version of a record.
type copyOf struct {
	*protocol.Record
	key   ring.Key
	ready bool
}

// genuineCopies returns what the replicas served. One that served a forgery counts as unheard.
func (r reader) genuineCopies(p *part, b *readBallot) (copies []copyOf) {
	// Replicas mostly hold the same, and each version is checked once.
	proven := map[string]bool{}
	for _, v := range b.voters {
		if !v.present() {
			continue
		}
		var unseen []protocol.Record
		var forms []string
		for _, record := range v.answer.Records {
			if form := string(record.AppendBody(appendKey(nil, &record))); !proven[form] {
				unseen, forms = append(unseen, record), append(forms, form)
			}
		}
		if slices.ContainsFunc(unseen, stripped) {
			r.base.Local.ReportMisbehaviour(v.host, "it served a record without its value")
		} else if r.genuine(v.host, unseen) {
			for _, form := range forms {
				proven[form] = true
			}
			for i := range v.answer.Records {
				copies = append(copies, copyOf{&v.answer.Records[i], records.KeyOf(v.answer.Records[i]), isReady(v.State)})
			}
			continue
		}
		v.answer, v.Replica, p.liars = nil, wire.Replica{}, append(p.liars, v.host)
	}
	return copies
}

// newest returns the last version of each record in a window, and those of them that
// fewer than so many ready replicas have.
func newest(copies []copyOf, window ring.Span, ready int, reverse bool) (merged, lacking []protocol.Record) {
	copies = slices.DeleteFunc(copies, func(c copyOf) bool { return !window.Contains(c.key) })
	slices.SortStableFunc(copies, func(a, b copyOf) int {
		return cmp.Or(a.key.Compare(b.key), cmp.Compare(b.Seq, a.Seq), len(a.ValueHash)-len(b.ValueHash))
	})
	for len(copies) > 0 {
		best, holders := copies[0], 0
		for ; len(copies) > 0 && copies[0].key == best.key; copies = copies[1:] {
			if copies[0].Seq == best.Seq && copies[0].ready {
				holders++
			}
		}
		if merged = append(merged, *best.Record); holders < ready {
			lacking = append(lacking, *best.Record)
		}
	}
	if reverse {
		slices.Reverse(merged)
	}
	return merged, lacking
}
