package bucket

import (
	"context"

	"github.com/skipgraph/skipgraph/internal/check"
	"github.com/skipgraph/skipgraph/internal/member"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// Check also asks each node's host about its replica.
func (l *Layout) Check(ctx context.Context, network check.Network, members []ring.Peer, nodes []wire.NodeLinks) check.Report {
	network.Replicas = l.keeper.Placer.Expected(ctx, members)
	report := check.Graph(network, nodes)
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
