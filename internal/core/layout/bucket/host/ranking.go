package host

import (
	"context"
	"fmt"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// placementName is what is hashed to rank the hosts of a boundary.
func placementName(start ring.Key) string { return start.Name + start.Publisher.ID() }

// skipping returns the placement's filter for the hosts that may be added to a bucket.
func (r *roster) skipping(v *view, unfit []ring.Peer) func(ring.Peer) bool {
	return func(host ring.Peer) bool {
		if _, listed := v.hosts[host]; !listed {
			s := r.p.local.Members.Status(host)
			return s.Excluded || s.Failing || s.Late
		}
		return v.skips(host) || slices.Contains(unfit, host)
	}
}

// rank returns the best hosts for each boundary, and a view that has their profiles.
func (r *roster) rank(ctx context.Context, starts []ring.Key, unfit []ring.Peer) (v *view, ranked [][]ring.Peer, err error) {
	const rounds = 3
	names := make([]string, len(starts))
	for i, start := range starts {
		names[i] = placementName(start)
	}
	wanted := r.p.settings().Replicas + leeway
	for round := 1; ; round++ {
		v = r.view()
		if ranked, err = r.p.Placement.Hosts(ctx, names, v.breadth(wanted), r.skipping(v, unfit)); err != nil {
			return nil, nil, fmt.Errorf("ranking the hosts: %w", err)
		}
		strangers := slices.DeleteFunc(ring.Union(nil, slices.Concat(ranked...)...), func(host ring.Peer) bool { return v.of(host).known })
		if len(strangers) == 0 || round == rounds {
			for i, name := range names {
				ranked[i] = v.best(name, ranked[i], wanted)
			}
			return v, ranked, nil
		}
		r.survey(ctx, strangers)
		r.want(strangers)
	}
}

// wantsOtherVoters reports whether a replica's voters may have to change. It asks nobody.
func (r *roster) wantsOtherVoters(v *view, of *replica, leads bool) bool {
	name, wanted := placementName(of.From), r.p.settings().Replicas+leeway
	ranking := r.p.Placement.Known(name, v.breadth(wanted), r.skipping(v, of.unfit))
	c := v.choice(of, v.best(name, ranking, wanted), r.p.settings().Replicas)
	c.rebalance = c.rebalance && leads
	unsure := ranking == nil || slices.ContainsFunc(ranking, func(host ring.Peer) bool { return !v.of(host).known })
	return unsure && leads && v.active > 0 || !slices.Equal(c.voters(), of.Voters)
}

// wouldChoose reports whether the new voters of a change rank for their buckets, as far as is known.
func (r *roster) wouldChoose(d *descriptor.Descriptor, c *descriptor.Change) bool {
	v, most := r.view(), r.p.settings().Replicas+2*leeway
	skip := r.skipping(v, nil)
	for _, s := range c.Successors {
		for _, voter := range s.Voters {
			if d.Voters.IndexOf(voter.Host) >= 0 {
				continue
			}
			name := placementName(s.From)
			ranking := v.best(name, r.p.Placement.Known(name, v.breadth(most), func(host ring.Peer) bool { return host != voter.Host && skip(host) }), most)
			if len(ranking) == most && !slices.Contains(ranking, voter.Host) && (v.of(voter.Host).established || !v.of(voter.Host).known) {
				return false
			}
		}
	}
	return true
}
