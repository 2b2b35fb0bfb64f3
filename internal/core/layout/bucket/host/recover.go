package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Founding is the message with which a host logs each range that it recovers.
const Founding = "founding a new generation of buckets from what survives"

var errStalled = errors.New("the new buckets' hosts have not filled them")

// recovery founds a new generation over ranges that have no quorum, from whatever survives.
// Writes that only the absent hosts had are lost, until those return and hand them over.
type recovery struct {
	p          *parts
	census     *census
	membership *membership
}

// onRequest is the operator's word. It returns the holes that it found first.
func (r recovery) onRequest(ctx context.Context, dry bool) (found []records.Hole, err error) {
	if err := r.p.Base.Rules.MayRecover(r.p.local.Self); err != nil && !dry {
		return nil, err
	}
	r.membership.foundIfDue(ctx)
	for {
		holes, err := r.p.Client.LastingHoles(ctx, ring.AllNames)
		if err != nil || len(holes) == 0 {
			return found, err
		}
		joined := r.join(holes)
		if found == nil {
			found = joined
		}
		if dry {
			return found, nil
		}
		if err := r.recoverAll(ctx, joined); errors.Is(err, errStalled) || errors.Is(err, errSilent) {
			r.p.local.Log.Warn("recovering again", "reason", err.Error())
		} else if err != nil {
			return found, err
		}
	}
}

// join makes one of the holes that touch.
func (r recovery) join(tiles []client.Tile) (holes []records.Hole) {
	for _, t := range tiles {
		if len(holes) == 0 || holes[len(holes)-1].To != t.From {
			holes = append(holes, records.Hole{Span: t.Span, Absent: r.membership.absentees()})
		}
		last := &holes[len(holes)-1]
		last.To, last.Absent = t.To, ring.Union(last.Absent, r.p.Client.AbsentFrom(&t)...)
	}
	return holes
}

func (r recovery) recoverAll(ctx context.Context, holes []records.Hole) error {
	p, spans := r.p, make([]ring.Span, len(holes))
	for i, hole := range holes {
		spans[i] = hole.Span
		p.local.Log.Warn("giving up on the hosts of a range that has no quorum", "absent", fmt.Sprint(hole.Absent))
	}
	anchors, _ := scan.Reader{Local: p.local, Graph: p.Base.Graph, Hasty: true}.Members(ctx) // whoever is found will do
	return r.recover(ctx, spans, ring.Union(p.local.Members.Snapshot().Up, anchors...), false)
}

// recover returns once the spans are served. In an election every member must answer, and what
// an earlier attempt has founded stays.
func (r recovery) recover(ctx context.Context, spans []ring.Span, members []ring.Peer, election bool) error {
	p := r.p
	if election {
		chart, err := p.Client.ExploreAll(ctx, ring.AllNames)
		if err != nil {
			return err
		}
		spans = ring.AllNames.Without(spansOf(slices.DeleteFunc(chart.Sightings, func(s client.Sighting) bool { return !s.Serves() })))
	}
	hosts := members
	if !p.local.Client {
		hosts = ring.Union(slices.Clone(members), p.local.Self)
	}
	held, silent := client.Holdings(hosts, ring.AllNames, func(wave []member.Question[wire.Inquiry]) []*wire.Report { return p.Client.Ask(ctx, wave, nil) })
	if election && len(silent) > 0 {
		return errSilent
	}
	g := r.nextGeneration(ctx, members, held, len(spans) == 0)
	openings, err := r.plan(ctx, g, spans, hosts, held)
	if err == nil {
		err = r.open(ctx, openings)
	}
	if err != nil || p.local.Client {
		return err
	}
	kind := wire.Settled
	if len(p.local.Members.Snapshot().Up) == 0 {
		kind = wire.Alone // so it gives way if it meets the network that it was part of
	}
	r.membership.settle(g, kind)
	return r.membership.save(ctx)
}

// nextGeneration follows the highest that any member has seen, or is that one if nothing is left to found.
func (r recovery) nextGeneration(ctx context.Context, members []ring.Peer, held [][]*descriptor.Descriptor, done bool) descriptor.Generation {
	p, highest := r.p, r.membership.generation()
	for _, reply := range r.census.survey(ctx, members) {
		if reply != nil {
			highest = descriptor.Highest(highest, reply.Generation)
		}
	}
	for _, d := range slices.Concat(held...) {
		highest = descriptor.Highest(highest, d.Generation)
	}
	if done {
		return highest
	}
	if highest == (descriptor.Generation{}) {
		highest.Origin = p.local.Env.Uint64()
	}
	// A generation that begins from a backup parted from its network when that was taken.
	born, onlyRelics := time.Time{}, true
	p.table.each(func(r *replica) {
		if onlyRelics = onlyRelics && r.relic; r.inStep.After(born) {
			born = r.inStep
		}
	})
	if !onlyRelics || born.IsZero() {
		born = p.local.Env.Now()
	}
	return highest.Next(born, p.local.Env.Uint64())
}

// plan cuts the spans where the survivors begin, so that most rows stay on their hosts.
func (r recovery) plan(ctx context.Context, g descriptor.Generation, spans []ring.Span, hosts []ring.Peer, held [][]*descriptor.Descriptor) (openings []wire.Opening, err error) {
	var survivors ring.SpanIndex[wire.Survivor]
	var boundaries []ring.Key
	for i, buckets := range held {
		for _, d := range buckets {
			survivors.Add(d.Span, wire.Survivor{Host: hosts[i], Bucket: d.ID(), Generation: d.Generation})
			boundaries = append(boundaries, d.From)
		}
	}
	slices.SortFunc(boundaries, ring.Key.Compare)
	boundaries = slices.Compact(boundaries)
	for _, span := range spans {
		from, to := span.Names()
		r.p.local.Log.Info(Founding, "from", from, "to", to)
		inside := slices.DeleteFunc(slices.Clone(boundaries), func(k ring.Key) bool { return !span.Contains(k) || k == span.From })
		pieces, err := r.place(ctx, append([]ring.Key{span.From}, inside...))
		if err != nil {
			return nil, err
		}
		for _, d := range descriptor.Found(g, pieces, span.To) {
			openings = append(openings, wire.Opening{Bucket: d, Recovery: true, Survivors: survivors.First(d.Span, false, wire.MaxSurvivors)})
		}
	}
	return openings, nil
}

func (r recovery) place(ctx context.Context, starts []ring.Key) ([]descriptor.Piece, error) {
	v, ranked, err := r.p.roster.rank(ctx, starts, nil)
	if err != nil {
		return nil, err
	}
	pieces := make([]descriptor.Piece, len(starts))
	for i, start := range starts {
		c := v.choice(&replica{Descriptor: &descriptor.Descriptor{}}, ranked[i], r.p.settings().Replicas)
		c.fresh = true
		pieces[i] = descriptor.Piece{From: start, Voters: c.voters()}
		if len(pieces[i].Voters) > 0 {
			continue
		}
		if r.p.local.Client {
			return nil, errors.New("no member that hosts has answered; start one, and recover there")
		}
		pieces[i].Voters = descriptor.Voters{r.p.self} // although it would rather not host
	}
	return pieces, nil
}

// open has the new buckets filled, some at a time, for as long as that gets anywhere.
func (r recovery) open(ctx context.Context, openings []wire.Opening) error {
	const atOnce = 256
	p := r.p
	for progress, pauses := p.now(), 0; len(openings) > 0; pauses++ {
		batch := openings[:min(len(openings), atOnce)]
		var wave []member.Question[wire.Opening]
		for _, o := range batch {
			wave = append(wave, member.ToEach(o.Bucket.Voters.Hosts(), o)...)
		}
		answers, rest := p.calls.openings.Ask(ctx, wave, nil), openings[len(batch):]
		openings = nil
		for _, o := range batch {
			voters := o.Bucket.Voters
			if o.Bucket.Voters.Quorum(func(i int) bool { return answers[i] != nil && *answers[i] == wire.Done }) {
				p.Client.Know(o.Bucket)
				progress, pauses = p.now(), 0
			} else {
				openings = append(openings, o)
			}
			answers = answers[len(voters):]
		}
		if openings = append(openings, rest...); p.now() > progress+timing.ContestTicks {
			return errStalled
		}
		if err := p.local.Env.Sleep(ctx, timing.ChangePoll.After(pauses)); err != nil || p.local.Stopped() {
			return cmp.Or(err, member.ErrStopped)
		}
	}
	return nil
}

// watch is the task that recovers unasked. It looks for holes only after something that may
// have left one, and then for as long as there is any.
func (r recovery) watch(ctx context.Context) {
	p := r.p
	// old are the holes that have been there since the tick seen.
	var old []ring.Span
	seen := 0
	for p.local.Env.Sleep(ctx, r.pause()) == nil && !p.local.Stopped() {
		patience, lost := timing.Ticks(p.settings().RecoverAfter), false
		if patience == 0 {
			old = nil
			continue
		}
		p.table.each(func(r *replica) {
			lost = lost || r.lostSince != 0 || r.retiring() && !r.succeeded && p.now() > r.sealedAt+patience
		})
		if r.membership.untouched() {
			continue // and a suspicion keeps until the peer has met a network
		}
		if suspicious := p.roster.suspicious.Swap(false); !suspicious && !lost && len(old) == 0 {
			continue
		}
		tiles, err := p.Client.LastingHoles(ctx, ring.AllNames)
		if err != nil {
			return
		}
		holes := r.join(tiles)
		due := slices.DeleteFunc(slices.Clone(holes), func(h records.Hole) bool { return !slices.ContainsFunc(old, h.Overlaps) })
		if len(due) > 0 && p.now() >= seen+patience+r.turn()*timing.AuditTicks {
			if err := r.recoverAll(ctx, due); err != nil {
				p.local.Log.Warn("cannot recover a range", "err", err)
			}
			due = nil
		}
		if len(due) == 0 {
			due, seen = holes, p.now()
		}
		old = old[:0]
		for _, hole := range due {
			old = append(old, hole.Span)
		}
	}
}

// pause separates two looks for holes, or at whether the setting has been turned on.
func (r recovery) pause() time.Duration {
	const longest = 15 * time.Second
	return min(max(cmp.Or(r.p.settings().RecoverAfter/4, longest), timing.Tick), longest)
}

// turn spaces the members out, so that mostly one of them recovers.
func (r recovery) turn() int {
	const most = 6
	before := slices.DeleteFunc(r.p.local.Members.Snapshot().Up, func(other ring.Peer) bool { return other.Compare(r.p.local.Self) > 0 })
	return min(len(before), most)
}

// untouched reports whether the peer has neither founded a network nor been in one.
func (m *membership) untouched() bool {
	lost := m.parts.local.Members.Snapshot().Dead
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state.Kind == wire.Alone && m.state.Generation == descriptor.Generation{} && len(lost) == 0
}
