package gateway

import (
	"cmp"
	"context"
	"errors"
	"iter"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/gateway/pb"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	maxPageRecords = 1024
	// maxPageBytes is the size of names and values at which a page takes no more records.
	maxPageBytes = 256 << 10
	// maxPublisher is the longest peer ID in libp2p: a key of 42 bytes, embedded.
	maxPublisher = 44
	// countTokens is what a count costs, since it may go through the whole index.
	countTokens = 20
)

func (g *Gateway) answer(ctx context.Context, c *client, request *pb.Request) (reply *pb.Reply, err error) {
	reply = new(pb.Reply)
	switch {
	case request.Get != nil:
		reply.Page, err = g.get(ctx, request.Get)
	case request.List != nil:
		reply.Page, err = g.list(ctx, request.List)
	case request.Count != nil:
		c.owe(countTokens)
		reply.Counted, err = g.count(ctx, request.Count)
	case request.Publish != nil:
		reply.Published, err = g.publish(ctx, c, request.Publish.GetRecord())
	default:
		err = invalid("this gateway knows get, list, count, watch and publish, and the request is none of those")
	}
	c.owe(len(reply.Page.GetRecords()) / recordsPerToken)
	return reply, err
}

// queryOf asks for proofs, since a client would blame the gateway for a bad signature.
func queryOf(r *pb.Range) (query.Query, error) {
	q := query.All()
	q.Brief, q.Proofs, q.MaxBytes = r.GetNamesOnly(), true, maxPageBytes
	if max(len(r.GetFrom()), len(r.GetTo())) > protocol.MaxName+1 || len(r.GetPublishers()) > query.MaxPublishers {
		return q, invalid("a bound has at most %d bytes, and a range at most %d publishers", protocol.MaxName+1, query.MaxPublishers)
	}
	q.Narrow(query.GTE(string(r.GetFrom())))
	if len(r.GetTo()) > 0 {
		q.Narrow(query.LT(string(r.GetTo())))
	}
	for _, id := range r.GetPublishers() {
		publisher, err := publisherOf(id)
		if err != nil {
			return q, err
		}
		q.AddPublishers(publisher)
	}
	return q, nil
}

func publisherOf(id []byte) (ring.Peer, error) {
	if _, err := peer.IDFromBytes(id); err != nil || len(id) > maxPublisher {
		return ring.Peer{}, invalid("a publisher must be a peer ID of at most %d bytes; use an Ed25519 key", maxPublisher)
	}
	return ring.PeerOf(string(id)), nil
}

func (g *Gateway) get(ctx context.Context, request *pb.Get) (*pb.Page, error) {
	q, err := queryOf(&pb.Range{Publishers: request.Publishers, NamesOnly: request.NamesOnly})
	if err := errors.Join(err, protocol.CheckName(string(request.Name))); err != nil {
		return nil, err
	}
	q.Limit = maxPageRecords
	found, err := g.cfg.Index.Get(ctx, string(request.Name), q)
	return pageOf(q, func(yield func(protocol.Record, error) bool) {
		for _, r := range found {
			if !yield(r, nil) {
				return
			}
		}
		if err != nil {
			yield(protocol.Record{}, err)
		}
	})
}

func (g *Gateway) list(ctx context.Context, request *pb.List) (*pb.Page, error) {
	q, err := queryOf(request.Range)
	if err != nil {
		return nil, err
	}
	if q.Reverse, q.Limit = request.Reverse, maxPageRecords; request.Limit > 0 {
		q.Limit = int(min(request.Limit, maxPageRecords))
	}
	if after := request.After; after != nil {
		last := ring.Key{Name: string(after.Name)}
		last.Publisher, err = publisherOf(after.Publisher)
		if err := errors.Join(err, protocol.CheckName(last.Name)); err != nil {
			return nil, err
		}
		q.SeekPast(ring.Span{From: last, To: last.After()})
	}
	return pageOf(q, g.cfg.Index.Range(ctx, q))
}

func pageOf(q query.Query, found iter.Seq2[protocol.Record, error]) (*pb.Page, error) {
	page, size := new(pb.Page), int64(0)
	for r, err := range found {
		if err != nil {
			page.Partial, err = partialOf(err)
			return page, err
		}
		page.Records, size = append(page.Records, signedOf(r, q.Brief)), size+records.SizeOf(r)
		page.More = size >= q.MaxBytes || len(page.Records) == q.Limit
	}
	return page, nil
}

func signedOf(r protocol.Record, brief bool) *pb.Signed {
	if brief {
		r = r.Brief() // hosts may have sent the value all the same
	}
	return &pb.Signed{Name: []byte(r.Name), Publisher: []byte(r.Publisher), Body: r.AppendBody(nil)}
}

// partialOf turns the error of a partial answer into its message, and returns any other.
func partialOf(err error) (*pb.Missing, error) {
	missed, ok := errors.AsType[*scan.PartialError](err)
	if !ok {
		return nil, err
	}
	partial := new(pb.Missing)
	for _, p := range missed.Peers {
		partial.Peers = append(partial.Peers, []byte(p.ID()))
	}
	for _, hole := range missed.Holes {
		from, to := hole.Names()
		partial.Holes = append(partial.Holes, &pb.Hole{From: []byte(from), To: []byte(to)})
	}
	return partial, nil
}

func (g *Gateway) count(ctx context.Context, request *pb.Count) (*pb.Counted, error) {
	q, err := queryOf(request.Range)
	if err != nil {
		return nil, err
	}
	q.Proofs, q.MaxBytes = false, 0
	count, err := g.cfg.Index.Count(ctx, q)
	partial, err := partialOf(err)
	return &pb.Counted{Count: uint64(count), Partial: partial}, err
}

func (g *Gateway) publish(ctx context.Context, c *client, signed *pb.Signed) (*pb.Published, error) {
	publisher, err := publisherOf(signed.GetPublisher())
	if err != nil {
		return nil, err
	}
	r, err := protocol.ParseBody(string(signed.GetName()), publisher.PeerID(), signed.GetBody())
	if err = cmp.Or(err, g.admit(c.id, access.Publish(r.Name, r.Publisher))); err == nil {
		err = g.cfg.Index.Relay(ctx, r)
	}
	if superseded, ok := errors.AsType[*records.SupersededError](err); ok {
		return &pb.Published{Newer: signedOf(superseded.Newer, true)}, nil
	}
	return &pb.Published{}, err
}
