package bucket

import (
	"github.com/skipgraph/skipgraph/internal/core/check"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Check holds the members' nodes and replicas against the rules of the graph and of buckets. It
// reaches the members through wave alone.
func Check(network check.Network, replicas int, members []ring.Peer, nodes []wire.NodeLinks, wave func([]wire.Call) []wire.Message) check.Report {
	report := check.Graph(network, nodes)
	for i := range report.Violations {
		report.Violations[i].UnderWay = true // each change of a bucket links and unlinks nodes
	}
	ask := func(questions []member.Question[wire.Inquiry]) []*wire.Report {
		return client.Examining.AskThrough(wave, questions)
	}
	var found check.Hosts
	for i, message := range wave(wire.ToEach(members, &wire.Survey{})) {
		if reply, ok := message.(*wire.Surveyed); ok {
			found.Profiles = append(found.Profiles, check.Profile{Host: members[i], Profile: reply.Profile})
		}
	}
	held, _ := client.Holdings(members, ring.AllNames, ask) // the voters among the silent ones are named below
	var questions []member.Question[wire.Inquiry]
	for i, buckets := range held {
		for _, d := range buckets {
			questions = append(questions, member.Question[wire.Inquiry]{To: members[i], Item: wire.Inquiry{Bucket: d.ID(), Sum: true}})
			found.Replicas = append(found.Replicas, check.Replica{Host: members[i], Descriptor: d})
		}
	}
	for i, answer := range ask(questions) {
		found.Replicas[i].Report = answer
	}
	report.Violations = append(report.Violations, check.Buckets(found, replicas, nodes)...)
	return report
}
