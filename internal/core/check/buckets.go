package check

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// The rules of buckets.
const (
	BucketsServe = "every replica of a bucket serves"
	BucketsTile  = "the buckets cover all names, and each ends at the next"
	BucketsAgree = "the replicas of a bucket hold the same"
	BucketsLink  = "each replica has a node in the graph, and each node a replica"
	HasQuorum    = "every bucket has a quorum"
	Replicated   = "every bucket has its replicas"
)

// Hosts is what the members that answered have said of themselves.
type Hosts struct {
	Profiles []Profile
	Replicas []Replica
}

// Profile is that of one member.
type Profile struct {
	Host ring.Peer
	wire.Profile
}

// Replica is one member's replica, with its report or nil.
type Replica struct {
	Host ring.Peer
	*descriptor.Descriptor
	Report *wire.Report
}

func (r Replica) node() ring.Key {
	return ring.Key{Name: r.From.Name, Publisher: r.From.Publisher, Host: r.Host}
}

func (r Replica) serves() bool { return r.Report != nil && r.Report.State == wire.Serving }

// changing reports a replica that has stopped serving for a change, or was dropped during the check.
func (r Replica) changing() bool {
	return r.Report != nil && r.Report.State != wire.Serving && r.Report.State != wire.Relic
}

// cause says whether a change in progress may explain a violation.
type cause bool

const lasting, underWay cause = false, true

type bucketChecker struct {
	hosts Hosts
	// changing are the ranges of the replicas that are in the midst of a change.
	changing []ring.Span
	// voters is how many each bucket should have.
	voters     int
	violations []Violation
}

func (c *bucketChecker) fail(why cause, rule string, node ring.Key, format string, args ...any) {
	c.violations = append(c.violations, Violation{Rule: rule, Node: node, Detail: fmt.Sprintf(format, args...), UnderWay: why == underWay})
}

// causeIn is that of a gap or an overlap.
func (c *bucketChecker) causeIn(span ring.Span) cause {
	return cause(slices.ContainsFunc(c.changing, span.Overlaps))
}

// causeOfLack is that of voters which do not serve. Those that run, on the stores that the
// bucket names, have only to fill it or to move on.
func (c *bucketChecker) causeOfLack(voters descriptor.Voters) cause {
	for _, voter := range voters {
		runs := func(p Profile) bool { return p.Host == voter.Host && p.Store == voter.Store }
		if !slices.ContainsFunc(c.hosts.Profiles, runs) {
			return lasting
		}
	}
	return underWay
}

// Buckets checks the replicas of a network that is set to keep so many of each bucket.
func Buckets(hosts Hosts, replicas int, nodes []wire.NodeLinks) []Violation {
	c := bucketChecker{hosts: hosts, voters: min(replicas, hosts.eligible())}
	for _, r := range hosts.Replicas {
		if r.changing() {
			c.changing = append(c.changing, r.Span)
		}
	}
	all := slices.SortedStableFunc(slices.Values(hosts.Replicas), func(a, b Replica) int { return cmp.Or(a.From.Compare(b.From), b.Compare(a.Descriptor)) })
	c.links(all, nodes)
	covered := ring.FirstName
	for rest := all; len(rest) > 0; {
		count := 1
		for count < len(rest) && rest[count].ID() == rest[0].ID() {
			count++
		}
		if bucket := rest[:count]; c.bucket(bucket) {
			covered = c.follows(bucket[0], covered)
		}
		rest = rest[count:]
	}
	founded := slices.ContainsFunc(hosts.Profiles, func(p Profile) bool { return p.Membership != wire.Alone })
	if covered != ring.End && (founded || len(all) > 0) {
		c.fail(c.causeIn(ring.Span{From: covered, To: ring.End}), BucketsTile, covered, "no bucket serves the names from %s to the end", nameOf(covered))
	}
	return c.violations
}

// eligible counts the members that could be voters: those with disks, if there are any.
func (h Hosts) eligible() int {
	hosting, durable := 0, 0
	for _, p := range h.Profiles {
		if p.Mode == wire.Hosting {
			hosting++
		}
		if p.Mode == wire.Hosting && p.Durable {
			durable++
		}
	}
	return cmp.Or(durable, hosting)
}

// follows holds a bucket against the end of those before it, and returns the new end.
func (c *bucketChecker) follows(r Replica, covered ring.Key) ring.Key {
	switch {
	case covered.Less(r.From):
		c.fail(c.causeIn(ring.Span{From: covered, To: r.From}), BucketsTile, r.node(), "no bucket serves the names from %s up to it", nameOf(covered))
	case r.From.Less(covered):
		c.fail(c.causeIn(ring.Span{From: r.From, To: covered}), BucketsTile, r.node(), "the bucket before it goes on to %s", nameOf(covered))
	}
	return slices.MaxFunc([]ring.Key{covered, r.To}, ring.Key.Compare)
}

// bucket checks the replicas of one descriptor, and reports whether any serves.
func (c *bucketChecker) bucket(replicas []Replica) bool {
	var model *Replica
	for _, r := range replicas {
		switch {
		case r.Report == nil:
			c.fail(lasting, BucketsServe, r.node(), "its host is silent")
		case !r.serves():
			c.fail(underWay, BucketsServe, r.node(), "its state is %q", r.Report.State)
		case !r.Report.Summed: // its host was too busy to read it all
		case model == nil:
			model = &r
		case r.Report.Digest != model.Report.Digest:
			c.fail(underWay, BucketsAgree, r.node(), "its %d records differ from the %d at %v", r.Report.Load.Records, model.Report.Load.Records, model.Host)
		}
	}
	if !slices.ContainsFunc(replicas, Replica.serves) {
		return false
	}
	first := replicas[0]
	serving := func(host ring.Peer) bool {
		return slices.ContainsFunc(replicas, func(r Replica) bool { return r.Host == host && r.serves() })
	}
	switch absent := slices.DeleteFunc(first.Voters.Hosts(), serving); {
	case !first.Voters.Quorum(func(i int) bool { return serving(first.Voters[i].Host) }):
		c.fail(c.causeOfLack(first.Voters), HasQuorum, first.node(), "it lacks %v", absent)
	case len(absent) > 0:
		c.fail(c.causeOfLack(first.Voters), Replicated, first.node(), "it lacks %v", absent)
	case len(first.Voters) < c.voters:
		c.fail(underWay, Replicated, first.node(), "it has %d of %d", len(first.Voters), c.voters)
	}
	return true
}

func (c *bucketChecker) links(replicas []Replica, nodes []wire.NodeLinks) {
	linked, held := map[ring.Key]bool{}, map[ring.Key]bool{}
	for _, r := range replicas {
		held[r.node()] = true
	}
	for _, n := range nodes {
		if linked[n.Key] = true; n.Key.Name != "" && !held[n.Key] {
			c.fail(underWay, BucketsLink, n.Key, "its host has no replica there")
		}
	}
	for _, r := range replicas {
		if r.serves() && !linked[r.node()] {
			c.fail(underWay, BucketsLink, r.node(), "it has no node")
		}
	}
}

func nameOf(boundary ring.Key) string {
	switch boundary {
	case ring.FirstName:
		return "the start"
	case ring.End:
		return "the end"
	}
	return fmt.Sprintf("%q", boundary.Name)
}
