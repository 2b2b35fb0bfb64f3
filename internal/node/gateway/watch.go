package gateway

import (
	"cmp"
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/gateway/pb"
)

// watchTokens is what a watch costs, since it begins by reading its range.
const watchTokens = 20

var (
	eventTypes = map[watch.EventType]pb.EventType{
		watch.Put: pb.EventType_PUT, watch.Delete: pb.EventType_DELETE, watch.Synced: pb.EventType_SYNCED,
		watch.Reset: pb.EventType_RESET, watch.Bookmark: pb.EventType_BOOKMARK,
	}
	reasons = map[watch.Reason]pb.Reason{
		watch.Withdrawn: pb.Reason_WITHDRAWN, watch.Lapsed: pb.Reason_EXPIRED, watch.Unavailable: pb.Reason_UNAVAILABLE,
	}
)

func (g *Gateway) watch(s *stream, c *client, request *pb.Watch) error {
	q, err := queryOf(request.Range)
	if err != nil {
		return err
	}
	end, err := g.clients.beginWatch(c)
	if err != nil {
		return err
	}
	defer end()
	c.owe(watchTokens)

	ctx, cancel := context.WithCancel(g.life)
	defer cancel()
	window := newWindow()
	// The read ends when the client ends the stream, or when the handler closes it.
	g.streams.Go(func() {
		window.readCredits(s.reader)
		cancel()
	})
	q.Initial, q.Resumable, q.After = request.Initial, true, request.After
	for e, err := range g.cfg.Index.Watch(ctx, q, g.budget) {
		if err = cmp.Or(err, g.admit(c.id, access.Read)); err != nil {
			return err
		}
		reply := &pb.Reply{Event: eventOf(e, q.Brief)}
		if err := window.spend(ctx, proto.Size(reply)); err != nil {
			return err
		}
		if err := s.send(reply); err != nil {
			return err
		}
	}
	return nil
}

func eventOf(e watch.Event, brief bool) *pb.Event {
	event := &pb.Event{Type: eventTypes[e.Type], Id: e.Position.String(), Reason: reasons[e.Reason]}
	switch e.Type {
	case watch.Put:
		event.Record = signedOf(e.Record, brief)
	case watch.Delete:
		event.Key = &pb.Key{Name: []byte(e.Record.Name), Publisher: []byte(e.Record.Publisher)}
	}
	return event
}
