package api

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/overlay"
)

// Mirror is how far one of the peer's mirrors has got.
type Mirror struct {
	Prefix string    `json:"prefix"`
	InStep time.Time `json:"in_step,omitzero"`
	// Behind is the seconds since InStep, by the daemon's clock. It is nil until the copy has been whole once.
	Behind *float64 `json:"behind"`
	Kept   int      `json:"kept"`
	Short  int64    `json:"short_bytes"`
	Fault  string   `json:"fault,omitempty"`
}

func mirrorOf(m overlay.Mirror) Mirror {
	shown := Mirror{Prefix: m.Prefix, InStep: m.InStep.UTC(), Kept: m.Kept, Short: m.Short}
	if !m.InStep.IsZero() {
		shown.Behind = new(max(0, time.Since(m.InStep)).Round(time.Millisecond).Seconds())
	}
	if m.Fault != nil {
		shown.Fault = m.Fault.Error()
	}
	return shown
}

// mirrorAt returns, of the mirrors that have been whole and reach into the holes, the one that is furthest behind.
func mirrorAt(mirrors []overlay.Mirror, holes []Hole) (oldest *Mirror) {
	for _, m := range mirrors {
		reaches := slices.ContainsFunc(holes, func(h Hole) bool {
			from, to := h.From.Raw(), h.To.Raw()
			return strings.HasPrefix(from, m.Prefix) || from < m.Prefix && (to == "" || m.Prefix < to)
		})
		if reaches && !m.InStep.IsZero() && (oldest == nil || m.InStep.Before(oldest.InStep)) {
			oldest = new(mirrorOf(m))
		}
	}
	return oldest
}

// LastInStep says when a mirror was, in words that follow "the mirror".
func LastInStep(t time.Time) string {
	return "was last in step " + max(0, time.Since(t)).Round(time.Second).String() + " ago, at " + t.UTC().Format(time.RFC3339)
}

// IsCursorOfChanges reports whether a text has the form of one. The empty text has.
func IsCursorOfChanges(text string) bool { return watch.PositionOf(text).String() == text }

func (s *Server) changes(w http.ResponseWriter, r *request) error {
	since := r.parameters["since"]
	if t, err := time.Parse(time.RFC3339, since); err == nil {
		since = overlay.CursorAt(t)
	} else if !IsCursorOfChanges(since) {
		return &Error{Invalid, fmt.Sprintf("since is %.60q, not the cursor of an earlier answer, or a time such as 2026-03-01T09:00:00Z", since)}
	}
	r.query.Local = true
	l := &listing{response: w, request: r}
	for event, err := range s.node.Changes(r.ctx, since, l.options()...) {
		if err != nil {
			return l.end(err)
		}
		if event.Type == overlay.EventBookmark {
			l.trailer.Cursor = &event.ID
			continue
		}
		text, _ := eventOf(event, r.query).MarshalJSON()
		if err := l.line(text); err != nil {
			return l.end(err)
		}
	}
	return l.end(nil)
}

// Changes calls each for every change that has reached the peer's mirror since a cursor. The trailer has the next one.
func Changes(ctx context.Context, c *Client, since string, q query.Query, each func(Event) error) (Trailer, error) {
	parameters := parametersOf(q)
	parameters.Set("since", since)
	return stream(ctx, c, get("/v1/changes", parameters), func(line []byte) error {
		var event Event
		if err := json.Unmarshal(line, &event); err != nil {
			return err
		}
		return each(event)
	})
}
