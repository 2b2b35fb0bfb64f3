package host

import (
	"cmp"
	"math"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// view is the hosts at one moment. It never changes.
type view struct {
	self  ring.Peer
	hosts map[ring.Peer]candidate
	// active counts those that a quorum may count on, and eligible those of them that may be
	// added to a bucket: the ones with disks, if there are any.
	active, eligible int
	disks            bool
	// varied is set if any host has a zone or a weight.
	varied bool
}

func newView(self ring.Peer, hosts map[ring.Peer]candidate) *view {
	v := &view{self: self, hosts: hosts}
	durable := 0
	for _, c := range hosts {
		v.varied = v.varied || c.site.Zone != "" || c.site.Weight > 1
		if c.active() {
			v.active++
		}
		if c.active() && c.known && c.durable {
			durable++
		}
	}
	v.disks, v.eligible = durable > 0, cmp.Or(durable, v.active)
	return v
}

func (v *view) of(host ring.Peer) candidate {
	if c, listed := v.hosts[host]; listed {
		return c
	}
	return candidate{Voter: descriptor.Voter{Host: host}, durable: true, started: math.MaxInt64}
}

// voter is of for one store of a host. If the host has another by now, that one is gone for good.
func (v *view) voter(voter descriptor.Voter) candidate {
	c := v.of(voter.Host)
	if c.hasReplaced(voter) {
		c.absent, c.overdue = true, true
	}
	c.Voter = voter
	return c
}

// othersActive reports whether a quorum may count on any host but this one.
func (v *view) othersActive() bool { return v.active > 1 || v.active == 1 && !v.of(v.self).active() }

// absent returns the hosts of the voters that are failing, down or wiped.
func (v *view) absent(voters descriptor.Voters) (hosts []ring.Peer) {
	for _, voter := range voters {
		if v.voter(voter).absent {
			hosts = append(hosts, voter.Host)
		}
	}
	return hosts
}

// hasQuorum reports whether the voters that are not absent are a quorum.
func (v *view) hasQuorum(voters descriptor.Voters) bool {
	return voters.Quorum(func(i int) bool { return !v.voter(voters[i]).absent })
}

// wiped reports whether a voter's host is known to have another store by now.
func (v *view) wiped(voter descriptor.Voter) bool { return v.of(voter.Host).hasReplaced(voter) }

func (c candidate) hasReplaced(voter descriptor.Voter) bool { return c.known && c.Store != voter.Store }

// hasLiveQuorum does without the slow ones too.
func (v *view) hasLiveQuorum(voters descriptor.Voters) bool {
	return voters.Quorum(func(i int) bool { return v.voter(voters[i]).live() })
}

// allWilling reports whether no voter needs to be replaced.
func (v *view) allWilling(voters descriptor.Voters) bool {
	return !slices.ContainsFunc(voters, func(voter descriptor.Voter) bool {
		c := v.voter(voter)
		return !c.active() || v.disks && !c.durable
	})
}

// crowded reports whether some zone has two voters more than another has, in which there is a host to spare.
func (v *view) crowded(voters descriptor.Voters, spareZone string) bool {
	inZone, most := map[string]int{}, 0
	for _, voter := range voters {
		if zone := v.of(voter.Host).site.Zone; zone != "" {
			inZone[zone]++
			most = max(most, inZone[zone])
		}
	}
	return most >= inZone[spareZone]+2
}

// turn returns how many voters should have the chance to propose before a host.
func (v *view) turn(voters descriptor.Voters, host ring.Peer) (before int) {
	own := voters.IndexOf(host)
	for i, voter := range voters {
		if order := cmp.Or(cmp.Compare(reliance(v.voter(voter)), reliance(v.of(host))), own-i); order > 0 {
			before++
		}
	}
	return before
}

// skips reports whether a host is not to be added to a bucket.
func (v *view) skips(host ring.Peer) bool {
	c := v.of(host)
	return !c.active() || v.disks && !c.durable
}

// choice returns what a replica's voters are chosen from, given a ranking. A host whose profile
// has not been heard is left out of that.
func (v *view) choice(r *replica, ranking []ring.Peer, replicas int) choice {
	self := v.of(v.self)
	c := choice{replicas: replicas, rebalance: self.established}
	for _, voter := range r.Voters {
		current := v.voter(voter)
		current.overdue = current.overdue || slices.Contains(r.unfit, voter.Host)
		c.current = append(c.current, current)
	}
	for _, host := range ranking {
		// A host that is stopping has no time to wait for copies.
		if h := v.of(host); h.known && self.mode != wire.Stopping {
			c.ranked = append(c.ranked, h)
		}
	}
	return c
}
