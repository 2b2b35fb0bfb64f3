package wire

import (
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

// query encodes what hosts act on. It is the one codec of a query between members.
func (e *encoder) query(q query.Query) *pb.Query {
	e.span(q.Window)
	e.require(q.HostsCanFilter(), "it has too many publishers, or selects none")
	return &pb.Query{
		Reverse: q.Reverse, Limit: clamp(q.Limit), Brief: q.Brief, Tombstones: q.Tombstones, Match: []byte(q.Pattern()),
		Publishers: e.keys(column(q.Publishers, func(p ring.Peer) ring.Key { return ring.Key{Publisher: p} })),
	}
}

func (d *decoder) query(m *pb.Query) query.Query {
	d.require(m.GetPublishers() <= query.MaxPublishers, "it has too many publishers")
	q := query.Query{
		Window: d.span(), Reverse: m.GetReverse(), Limit: count(m.GetLimit()), Brief: m.GetBrief(), Tombstones: m.GetTombstones(),
		Publishers: each(d, d.keys(m.GetPublishers()), func(k ring.Key) ring.Peer { return k.Publisher }),
	}
	if window := q.Window; len(m.GetMatch()) > 0 {
		d.require(q.Match(string(m.GetMatch())) == nil, "its pattern is not one that hosts take")
		q.Window = window // an answer must be about the window as it was asked
	}
	return q
}
