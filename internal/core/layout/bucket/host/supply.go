package host

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// donor is a replica from which a new one is filled.
type donor struct {
	host   ring.Peer
	bucket descriptor.ID
	// window is the part of the new range that it has, and report its answer about that.
	window ring.Span
	report *wire.Report
	// copied is set once this host has all that it had, and pulled if that took a transfer.
	copied, pulled bool
}

// supply is the donors that have answered.
type supply struct {
	donors []*donor
	// sources are the buckets of the donors, if those are the ones that the new one succeeds.
	sources []*descriptor.Descriptor
	// suffices reports whether those that have been copied have every acknowledged write.
	suffices func() bool
}

func (f filler) findSupply(ctx context.Context, o wire.Opening) (*supply, error) {
	d := o.Bucket
	if len(d.Sources) == 0 || slices.ContainsFunc(o.Sources, f.mayBeInvented) {
		if err := f.checkUnserved(ctx, o); err != nil {
			return nil, err
		}
	}
	if len(d.Sources) == 0 && o.Recovery {
		return f.fromSurvivors(ctx, o)
	}
	if s := f.fromSources(ctx, o); s != nil {
		return s, nil
	}
	return f.fromSiblings(ctx, d)
}

// mayBeInvented reports whether one peer could have made a source up, and vouch for it alone.
func (f filler) mayBeInvented(source *descriptor.Descriptor) bool {
	_, held := f.p.table.get(source.ID())
	return !held && len(source.Voters) < f.p.settings().Replicas && source.Voters.Quorum(func(i int) bool { return i == 0 })
}

// checkUnserved is for a bucket with no source to rely on. Unless it serves already, no other may.
func (f filler) checkUnserved(ctx context.Context, o wire.Opening) error {
	d := o.Bucket
	chart, err := f.p.Client.ExploreAll(ctx, d.Span, d)
	if err != nil {
		return err
	}
	serving := slices.DeleteFunc(chart.Sightings, func(s client.Sighting) bool { return !s.Serves() })
	switch {
	case slices.ContainsFunc(serving, func(s client.Sighting) bool { return s.ID() == d.ID() }):
	case len(serving) > 0:
		return errServed
	// Or a host that may not recover would fill a new generation itself, and call in its siblings.
	case len(d.Sources) == 0 && !o.Recovery && f.p.Base.Rules.Rights != nil:
		return errUnsanctioned
	}
	return nil
}

// fromSources needs, of each bucket that d succeeds, a quorum that has the decision on disk. Every
// acknowledged write is at one of those, and they take no more. It returns nil if there is none.
func (f filler) fromSources(ctx context.Context, o wire.Opening) *supply {
	d, s := o.Bucket, &supply{sources: o.Sources}
	if len(d.Sources) == 0 || !slices.EqualFunc(o.Sources, d.Sources, func(b *descriptor.Descriptor, id descriptor.ID) bool { return b.ID() == id }) {
		return nil
	}
	for i, source := range o.Sources {
		knows := func(r *wire.Report) bool {
			if i > 0 {
				return r.State == wire.Yielded
			}
			return r.State == wire.Decided && slices.ContainsFunc(r.Leads, func(b *descriptor.Descriptor) bool { return b.ID() == d.ID() })
		}
		window := source.Intersect(d.Span)
		sighting := f.p.Client.Examine(ctx, source, wire.Inquiry{Window: window, Sum: true}, func(s client.Sighting) bool { return s.Quorum(knows) })
		if !sighting.Quorum(knows) {
			return nil
		}
		s.add(sighting, window, knows)
	}
	s.suffices = func() bool {
		return !slices.ContainsFunc(o.Sources, func(source *descriptor.Descriptor) bool {
			return !source.Voters.Quorum(func(i int) bool {
				return slices.ContainsFunc(s.donors, func(d *donor) bool { return d.copied && d.bucket == source.ID() && d.host == source.Voters[i].Host })
			})
		})
	}
	return s
}

// fromSiblings is for a voter that is late. One sibling has all that the sources had, and each
// write since then is at a quorum that this voter was no part of.
func (f filler) fromSiblings(ctx context.Context, d *descriptor.Descriptor) (*supply, error) {
	s := &supply{}
	s.add(f.p.Client.Examine(ctx, d, wire.Inquiry{Sum: true}, nil), d.Span, func(r *wire.Report) bool { return r.State.Filled() })
	s.suffices = func() bool { return slices.ContainsFunc(s.donors, func(d *donor) bool { return d.copied }) }
	if len(s.donors) == 0 {
		return nil, errNoDonors
	}
	return s, nil
}

// fromSurvivors needs all of them, but for those that are stale.
func (f filler) fromSurvivors(ctx context.Context, o wire.Opening) (*supply, error) {
	questions := make([]member.Question[wire.Inquiry], len(o.Survivors))
	for i, survivor := range o.Survivors {
		questions[i] = member.Question[wire.Inquiry]{To: survivor.Host, Item: wire.Inquiry{Bucket: survivor.Bucket, Window: o.Bucket.Span, Sum: true}}
	}
	reports := f.p.Client.Ask(ctx, questions, nil)
	if slices.Contains(reports, nil) {
		return nil, errSilent
	}
	s, now := &supply{}, f.p.local.Env.Now()
	for i, survivor := range o.Survivors {
		own := descriptor.Copy{Generation: survivor.Generation, InStep: now.Add(-reports[i].Behind)}
		stale := false
		for j, other := range o.Survivors {
			stale = stale || own.StaleFor(other.Generation, f.p.horizonOf(reports[j].Horizon))
		}
		if held := reports[i].State.Filled() || reports[i].State == wire.Relic; held && !stale {
			s.donors = append(s.donors, &donor{host: survivor.Host, bucket: survivor.Bucket, window: o.Bucket.Span, report: reports[i]})
		}
	}
	s.suffices = func() bool { return !slices.ContainsFunc(s.donors, func(d *donor) bool { return !d.copied }) }
	return s, nil
}

func (s *supply) add(sighting client.Sighting, window ring.Span, counts func(*wire.Report) bool) {
	for i, report := range sighting.Reports {
		if report != nil && counts(report) {
			s.donors = append(s.donors, &donor{host: sighting.Voters[i].Host, bucket: sighting.ID(), window: window, report: report})
		}
	}
}

// times returns what the new replica inherits. It is no fresher than its donors, and has forgotten what they have.
func (s *supply) times(p *parts) (inherited stored) {
	behind := time.Duration(0)
	for i, d := range s.donors {
		if inherited.learnHorizon(p.horizonOf(d.report.Horizon)); i == 0 || d.report.Behind < behind {
			behind = d.report.Behind
		}
	}
	inherited.inStep = p.local.Env.Now().Round(0).Add(-behind)
	return inherited
}

// copy brings in the rows of every donor that it can, and takes those out of doubtful that a
// donor has. Equal digests mean no transfer.
func (s *supply) copy(ctx context.Context, p *parts, doubtful map[ring.Key]uint64) (failure error) {
	type sum struct {
		window ring.Span
		digest wire.Digest
	}
	// had are the sums of the rows that this host is known to have.
	had, measured := map[sum]bool{}, map[ring.Span]bool{}
	for _, d := range s.donors {
		if d.host == p.local.Self {
			d.copied, had[sum{d.window, d.report.Digest}], measured[d.window] = true, d.report.Summed, true
		}
	}
	for _, d := range s.donors {
		theirs := sum{d.window, d.report.Digest}
		if !measured[d.window] {
			own, err := rows{p}.measure(ctx, d.window, time.Time{})
			if err != nil {
				return err
			}
			if measured[d.window], had[sum{d.window, own.all}] = true, len(doubtful) == 0; d.report.Summed && theirs.digest == own.all {
				had[theirs] = true
				maps.DeleteFunc(doubtful, func(key ring.Key, _ uint64) bool { return d.window.Contains(key) })
			}
		}
		if d.copied = d.copied || d.report.Summed && (had[theirs] || theirs.digest == wire.Digest{}); d.copied {
			continue
		}
		u := puller{p: p, host: d.host, bucket: d.bucket, why: filled, has: func(key ring.Key) { delete(doubtful, key) }}
		if err := u.pull(ctx, d.window); err != nil {
			failure = err
			continue
		}
		d.copied, d.pulled, had[theirs] = true, true, d.report.Summed
	}
	if s.suffices() {
		return nil
	}
	return cmp.Or(failure, errNoDonors)
}

// absorbed returns the hosts of which all that was asked for has been copied.
func (s *supply) absorbed() (hosts []ring.Peer) {
	for _, d := range s.donors {
		if !slices.ContainsFunc(s.donors, func(other *donor) bool { return other.host == d.host && !other.copied }) {
			hosts = ring.Union(hosts, d.host)
		}
	}
	return hosts
}
