package sim

import (
	"context"
	"log/slog"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/host"
	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// logHandler puts a peer's log into the world's, and notes the ranges that it recovers.
type logHandler struct{ peer *Peer }

func (h logHandler) WithAttrs([]slog.Attr) slog.Handler { return h }
func (h logHandler) WithGroup(string) slog.Handler      { return h }

func (h logHandler) Enabled(_ context.Context, level slog.Level) bool {
	return h.peer.world.Log != nil || level == slog.LevelInfo
}

func (h logHandler) Handle(_ context.Context, r slog.Record) error {
	w, line, span := h.peer.world, r.Message, ring.AllNames
	r.Attrs(func(a slog.Attr) bool {
		switch name := a.Value.String(); {
		case a.Key == "from" && name != "":
			span.From = ring.Key{Name: name}
		case a.Key == "to" && name != "":
			span.To = ring.SpanOfName(name).To
		}
		line += " " + a.String()
		return true
	})
	if r.Message == host.Founding {
		w.Recovered = append(w.Recovered, span)
	}
	w.logf("%v: %s", h.peer, line)
	return nil
}
