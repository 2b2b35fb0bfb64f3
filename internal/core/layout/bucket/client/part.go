package client

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// part is the read of one bucket, or of one hole.
type part struct {
	bucket *descriptor.Descriptor
	asked  ring.Span
	// held are the reader's own rows there, if it is a mirror.
	held []protocol.Record
	// slices has the answer of each voter, or nil.
	slices []*wire.Slice
	// source is the voter that was asked for the records.
	source int

	// done is set if a quorum answered for window, which is the near part of asked.
	done     bool
	obstacle obstacle
	window   ring.Span
	// records are genuine, and may include tombstones. counted are those left on the hosts.
	records []protocol.Record
	counted int
	// unrepaired is set if the voters differ and refuse repair, so that the next read may see older versions.
	unrepaired bool
	// absent are the hosts to blame for a hole.
	absent []ring.Peer
}

// question is a read for the voter of a part at some position.
type question struct {
	part  *part
	voter int
	read  wire.Read
}

func (r reader) readOf(p *part) wire.Read {
	q := r.q.Query
	q.Window = p.asked
	return wire.Read{Bucket: p.bucket.ID(), Query: q.ForHosts()}
}

// ask puts the questions in one wave, and keeps the answers that fit them.
func (r reader) ask(ctx context.Context, questions []question) {
	wave := make([]member.Question[wire.Read], len(questions))
	for i, q := range questions {
		wave[i] = member.Question[wire.Read]{To: q.part.bucket.Voters[q.voter].Host, Item: q.read}
	}
	for i, s := range r.fetch(ctx, wave) {
		questions[i].part.slices[questions[i].voter] = s
	}
}

func (r reader) fetch(ctx context.Context, wave []member.Question[wire.Read]) []*wire.Slice {
	if len(wave) == 0 {
		return nil
	}
	traceWave(r.q.Trace, r.base.Local.Self, wave)
	answers := fetching.Ask(ctx, r.base.Local, wave)
	for i, s := range answers {
		if s != nil && !plausible(wave[i].Item, s) {
			r.base.Local.ReportMisbehaviour(wave[i].To, "its answer about a bucket does not fit the question")
			answers[i] = nil
		}
	}
	return answers
}

// plausible reports whether a slice is the near end of the window, with its records in order.
func plausible(read wire.Read, s *wire.Slice) bool {
	if s.Window.IsEmpty() {
		return len(s.Records) == 0
	}
	if !read.Window.Covers(s.Window) || s.Window.Near(read.Reverse) != read.Window.Near(read.Reverse) || len(s.Records) > read.Limit {
		return false
	}
	var last ring.Key
	for i := range s.Records {
		key := records.KeyOf(s.Records[i])
		if !s.Window.Contains(key) || i > 0 && (key == last || key.Less(last) != read.Reverse) {
			return false
		}
		last = key
	}
	return true
}

// served reports whether a voter has answered under the part's descriptor.
func (p *part) served(voter int) bool {
	s := p.slices[voter]
	return s != nil && s.State == wire.Serving && !s.Window.IsEmpty()
}

// reach returns the longest window for which a quorum has answered, which is empty if there is none.
func (p *part) reach() (longest ring.Span) {
	for i, s := range p.slices {
		if !p.served(i) || !longest.IsEmpty() && longest.Covers(s.Window) {
			continue
		}
		if p.bucket.Voters.Quorum(func(j int) bool { return p.served(j) && p.slices[j].Window.Covers(s.Window) }) {
			longest = s.Window
		}
	}
	return longest
}

// turnedAway reports whether so many voters have refused that no quorum can serve the bucket.
func (p *part) turnedAway() bool {
	return !p.bucket.Voters.Quorum(func(i int) bool { return p.slices[i] == nil || p.slices[i].State == wire.Serving })
}

func (r reader) fail(p *part) {
	replicas := make([]*wire.Replica, len(p.slices))
	for i, s := range p.slices {
		if s != nil {
			replicas[i] = &s.Replica
		}
	}
	p.done, p.records, p.obstacle = false, nil, r.client.heed(p.bucket, replicas)
}

// read makes one attempt at each part. It asks the nearest voter for the records, and enough
// others for their digest. Only if those differ does it fetch all, and merge.
func (r reader) read(ctx context.Context, parts []*part) {
	var first, second []question
	for _, p := range parts {
		p.slices = make([]*wire.Slice, len(p.bucket.Voters))
		order := r.nearestFirst(p.bucket.Voters)
		p.source = order[0]
		for n, voter := range order {
			q := question{p, voter, r.readOf(p)}
			if q.read.Tally = n > 0 || r.q.Counting; r.q.Counting {
				q.read.Limit = 0
			}
			if n == 0 {
				r.listHeld(&q.read, p)
			}
			// The first of two voters is a quorum alone, but only the other could show up its lies.
			// A mirror wants all, so that any quorum can later tell it that nothing has changed.
			witness := (n == 1 || r.holder != nil) && !r.base.Local.Members.Status(p.bucket.Voters[voter].Host).Doubtful()
			if !witness && p.bucket.Voters.Quorum(func(v int) bool { return slices.Contains(order[:n], v) }) {
				second = append(second, q)
			} else {
				first = append(first, q)
			}
		}
	}
	r.ask(ctx, first)
	r.ask(ctx, slices.DeleteFunc(second, func(q question) bool { return !q.part.reach().IsEmpty() || q.part.turnedAway() }))

	var agreed, differing []*part
	for _, p := range parts {
		switch p.window = p.reach(); {
		case p.window.IsEmpty():
			r.fail(p)
		case r.agree(p):
			r.take(p)
			agreed = append(agreed, p)
		default:
			differing = append(differing, p)
		}
	}
	r.merge(ctx, append(differing, r.verify(agreed)...))
}

func (r reader) take(p *part) {
	if p.done = true; r.q.Counting {
		p.records, p.counted = nil, p.slices[p.source].Count
	}
	r.client.Served(p.bucket.Generation)
}

// agree reports whether all answers are about the part's window, and sum up the source's
// records. What they hide must be the same too, or a later read could go back behind a delete.
func (r reader) agree(p *part) bool {
	if !p.served(p.source) {
		return false
	}
	model := p.slices[p.source]
	p.records = p.withHeld(model)
	count, digest := model.Count, model.Digest
	if !r.q.Counting {
		var sum records.Digester
		for i := range p.records {
			record := &p.records[i]
			if record.Deleted && !r.q.Tombstones || record.ValueHash != nil && !r.q.Brief && !records.Expired(*record, r.base.Local.Env.Now()) {
				return false
			}
			sum.Add(record)
		}
		count, digest = sum.Count, sum.Digest()
	}
	for i, s := range p.slices {
		if p.served(i) && (s.Window != p.window || s.Count != count || s.Digest != digest || s.Hidden != model.Hidden) {
			return false
		}
	}
	return true
}

// verify checks the signatures of all parts in one batch, and returns those that have a forgery.
func (r reader) verify(parts []*part) (forged []*part) {
	sent := func(p *part) (ring.Peer, []protocol.Record) {
		return p.bucket.Voters[p.source].Host, p.slices[p.source].Records
	}
	most := 0
	for _, p := range parts {
		if source, served := sent(p); source != r.base.Local.Self {
			most += len(served)
		}
	}
	unproven := make([]protocol.Record, 0, most)
	for _, p := range parts {
		source, served := sent(p)
		unproven = r.appendUnproven(unproven, source, served)
	}
	if len(unproven) == 0 || r.base.Rules.VerifyBatch(unproven) {
		return nil
	}
	for _, p := range parts {
		if !r.genuine(sent(p)) {
			forged = append(forged, p)
		}
	}
	return forged
}

// appendUnproven leaves out what comes from this peer's own store or from its publisher,
// since streams are authenticated. A mirror may pass a record on, and so checks the latter too.
func (r reader) appendUnproven(unproven []protocol.Record, source ring.Peer, served []protocol.Record) []protocol.Record {
	for i := 0; i < len(served) && source != r.base.Local.Self; i++ {
		if served[i].Publisher != source.PeerID() || r.holder != nil {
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
