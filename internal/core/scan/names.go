package scan

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// ReadNames is Read for the windows of many names, in waves of one message a host. It
// returns a page for each, of which a host may have cut off the end.
func (reader Reader) ReadNames(ctx context.Context, q query.Query, names []string) ([]Page, error) {
	readings, nameOf := make([]*reading, len(names)), make(map[*reading]string, len(names))
	for i, name := range names {
		q.Window = ring.SpanOfName(name)
		readings[i] = reader.begin(q)
		nameOf[readings[i]] = name
	}
	err := reader.run(ctx, slices.Clone(readings), func(wave []*reading) { askNames(ctx, wave, nameOf) })
	pages := make([]Page, len(names))
	for i, r := range readings {
		pages[i] = r.page()
	}
	return pages, err
}

func askNames(ctx context.Context, readings []*reading, nameOf map[*reading]string) {
	var questions []member.Question[string]
	for _, r := range readings {
		for _, host := range r.asking {
			questions = append(questions, member.Question[string]{To: host, Item: nameOf[r]})
		}
	}
	answers := member.Batching[string, wire.Scanned]{
		Weight: func(name string) int { return ring.Key{Name: name}.Weight() },
		Pack: func(names []string) wire.Message {
			request := readings[0].question(ring.SpanOfName(names[0]), wire.MessageBudget)
			request.Names = names[1:]
			return request
		},
		Unpack: func(reply wire.Message) []wire.Scanned {
			switch reply := reply.(type) {
			case *wire.ScannedEach:
				return reply.Answers
			case *wire.Scanned: // there was one name
				return []wire.Scanned{*reply}
			}
			return nil
		},
	}.Ask(ctx, readings[0].local, questions)
	for _, r := range readings {
		r.take(&wire.Scan{Query: query.Query{Window: ring.SpanOfName(nameOf[r])}}, answers[:len(r.asking)])
		answers = answers[len(r.asking):]
	}
}
