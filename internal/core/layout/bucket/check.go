package bucket

import (
	"context"
	"fmt"

	"github.com/skipgraph/skipgraph/internal/core/check"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Check also asks each node's host about its replica, and each member about its conversion.
func (l *Layout) Check(ctx context.Context, network check.Network, members []ring.Peer, nodes []wire.NodeLinks) check.Report {
	network.Replicas = l.keeper.placer.expected(ctx, members)
	report := check.Graph(network, nodes)
	report.Violations = append(report.Violations, l.converting(ctx, members)...)
	reads := check.BucketReads(nodes)
	questions := make([]member.Question[wire.Read], len(reads))
	for i, r := range reads {
		questions[i] = member.Question[wire.Read]{To: r.Host, Item: r.Read}
	}
	for i, answer := range l.reader.caller.reads.Ask(ctx, l.base.Local, questions) {
		reads[i].Answer = answer
	}
	report.Violations = append(report.Violations, check.Buckets(reads)...)
	return report
}

// converting names the members that hold records which readers cannot find yet. The
// buckets may be sound all the while.
func (l *Layout) converting(ctx context.Context, members []ring.Peer) (violations []check.Violation) {
	for i, reply := range l.base.Local.Wave(ctx, wire.ToEach(members, &wire.Survey{})) {
		if h, ok := reply.(*wire.Holdings); ok && h.Unconverted > 0 {
			detail := fmt.Sprintf("about %d records are left", h.Unconverted)
			violations = append(violations, check.Violation{Rule: check.Converted, Node: ring.Anchor(members[i]), Detail: detail})
		}
	}
	return violations
}
