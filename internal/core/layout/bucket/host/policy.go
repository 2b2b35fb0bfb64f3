package host

import (
	"cmp"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// This file says which voters a bucket should have. It only leads to a proposal, so a wrong
// view costs a needless change at worst. It is pure.

// candidate is what is believed of one host.
type candidate struct {
	descriptor.Voter
	// known is set once its profile has been heard. Until then it has no Store, and counts as durable.
	known, durable bool
	mode           wire.Mode
	started        int64
	site           wire.Site
	// slow is set while it is late, and absent while it is failing or down.
	slow, absent bool
	// overdue is set if it is not worth waiting for, and established if it has been present for long.
	overdue, established bool
}

func (c candidate) live() bool { return !c.absent && !c.slow }

// active reports whether a quorum may count on it.
func (c candidate) active() bool { return c.live() && c.mode == wire.Hosting }

// choice is what the voters of one successor are chosen from.
type choice struct {
	// current are the voters of the bucket, and ranked the hosts that could be added, best first.
	current, ranked []candidate
	replicas        int
	// fresh is set for a successor at a new boundary, which goes by the ranking alone.
	fresh bool
	// rebalance lets an established host that ranks take the place of a voter.
	rebalance bool
}

// voters returns the current ones, in their order, unless others would be better.
func (c choice) voters() descriptor.Voters {
	chosen := c.best()
	// The first voter is the longest present, alike in all buckets. So of two machines, one can go on alone.
	slices.SortStableFunc(chosen, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(reliance(b), reliance(a)), cmp.Compare(a.started, b.started), a.Host.Compare(b.Host))
	})
	for len(chosen) > 0 && !activeQuorum(chosen) {
		chosen = chosen[:len(chosen)-1]
	}
	if len(chosen) == 0 || !c.fresh && c.asGoodAs(chosen) {
		chosen = c.current
	}
	return votersOf(chosen)
}

func (c choice) best() (best []candidate) {
	staying := slices.DeleteFunc(slices.Clone(c.current), func(v candidate) bool { return v.overdue || v.mode == wire.Declining })
	var preferred []candidate
	if c.fresh {
		preferred = c.ranked
	} else if c.rebalance && !slices.ContainsFunc(c.current, func(v candidate) bool { return !v.active() }) {
		preferred = slices.DeleteFunc(slices.Clone(c.ranked), func(h candidate) bool { return !h.established && !hasHost(staying, h) })
	}
	all := slices.Concat(preferred, staying, c.ranked)
	// A peer with no disk takes its replicas with it when it closes. So a disk that would rather not host still must.
	disks := slices.ContainsFunc(slices.Concat(all, c.current), func(h candidate) bool { return h.durable && h.live() })
	for _, h := range all {
		if !hasHost(best, h) && (h.durable || !disks) {
			best = append(best, h)
		}
	}
	best = acrossZones(best, func(h candidate) string { return h.site.Zone })
	return best[:min(len(best), c.replicas)]
}

// asGoodAs reports whether the current voters are the chosen ones, in an order that will do.
func (c choice) asGoodAs(chosen []candidate) bool {
	same := len(chosen) == len(c.current) && !slices.ContainsFunc(chosen, func(h candidate) bool { return !slices.Contains(votersOf(c.current), h.Voter) })
	allActive := !slices.ContainsFunc(c.current, func(v candidate) bool { return !v.active() })
	firstMatters := len(chosen)%2 == 0 && allActive
	return same && activeQuorum(c.current) && (!firstMatters || chosen[0].Voter == c.current[0].Voter)
}

// reliance is higher for a voter that should come sooner.
func reliance(c candidate) int {
	switch {
	case c.active():
		return 2
	case c.live():
		return 1
	}
	return 0
}

func activeQuorum(voters []candidate) bool {
	return votersOf(voters).Quorum(func(i int) bool { return voters[i].active() })
}

func hasHost(list []candidate, h candidate) bool {
	return slices.ContainsFunc(list, func(other candidate) bool { return other.Host == h.Host })
}

func votersOf(list []candidate) descriptor.Voters {
	voters := make(descriptor.Voters, len(list))
	for i, c := range list {
		voters[i] = c.Voter
	}
	return voters
}
