package gateway

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/node/gateway/pb"
)

// watchTokens is what a watch costs, since it begins by reading its range.
const watchTokens = 20

var (
	eventTypes = map[records.EventType]pb.EventType{
		records.Put: pb.EventType_PUT, records.Delete: pb.EventType_DELETE, records.Synced: pb.EventType_SYNCED,
		records.Reset: pb.EventType_RESET, records.Bookmark: pb.EventType_BOOKMARK,
	}
	reasons = map[records.Reason]pb.Reason{
		records.Withdrawn: pb.Reason_WITHDRAWN, records.Lapsed: pb.Reason_EXPIRED, records.Unavailable: pb.Reason_UNAVAILABLE,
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
	q.Budget, q.MaxBytes = g.budget, 0
	for e, err := range g.cfg.Index.Resume(ctx, q, request.Initial, records.PositionOf(request.After)) {
		if err == nil && !g.cfg.Allow(c.id) {
			err = excluded(c.id)
		}
		if err != nil {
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

func eventOf(e records.Event, brief bool) *pb.Event {
	event := &pb.Event{Type: eventTypes[e.Type], Id: e.Position.String(), Reason: reasons[e.Reason]}
	switch e.Type {
	case records.Put:
		event.Record = signedOf(e.Record, brief)
	case records.Delete:
		event.Key = &pb.Key{Name: []byte(e.Record.Name), Publisher: []byte(e.Record.Publisher)}
	}
	return event
}
