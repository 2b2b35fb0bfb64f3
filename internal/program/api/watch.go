package api

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
)

// heartbeat keeps proxies from closing a quiet stream, and shows a client that the
// server is running. Clients rely on its length.
const heartbeat = 15 * time.Second

// errorEvent ends a stream. It is not "error", which is EventSource's own.
const errorEvent = "failure"

const lastEventID = "Last-Event-ID"

func (s *Server) watch(w http.ResponseWriter, r *request) error {
	r.patience.Stop()
	w.Header().Set("Content-Type", "text/event-stream")
	lines := row.NewWriter(flushing{w})
	defer func() { _ = lines.Flush() }()

	var beating sync.WaitGroup
	defer beating.Wait()
	defer r.cancel(nil)
	beating.Go(func() { beat(r.ctx, lines) })

	var failure error
	for event, err := range s.node.Watch(r.ctx, asOption(r.query), overlay.Resume(r.Header.Get(lastEventID))) {
		if failure = err; err != nil {
			break
		}
		text := fmt.Appendf(nil, "id: %s\n", event.ID)
		if event.Type != overlay.EventBookmark {
			data, _ := eventOf(event, r.query).MarshalJSON()
			text = appendEvent(text, string(event.Type), data)
		}
		if failure = lines.Line(text); failure != nil {
			break
		}
	}
	data, _ := json.Marshal(explain(r.ctx, cmp.Or(failure, context.Cause(r.ctx), overlay.ErrClosed)))
	_ = lines.Line(appendEvent(nil, errorEvent, data))
	return nil
}

func appendEvent(text []byte, name string, data []byte) []byte {
	return fmt.Appendf(text, "event: %s\ndata: %s\n", name, data)
}

// beat sends its first comment at once, which also sends the header.
func beat(ctx context.Context, lines *row.Writer) {
	for lines.Line([]byte(":\n")) == nil {
		select {
		case <-ctx.Done():
			return
		case <-time.After(heartbeat):
		}
	}
}
