package api

import (
	"context"
	"fmt"
	"net/http"

	"github.com/skipgraph/skipgraph/overlay"
)

func (s *Server) recover(w http.ResponseWriter, r *request) error {
	find := s.node.Recover
	if r.flag("dry-run") {
		find = s.node.Holes
	}
	holes, err := find(r.ctx)
	if err != nil {
		return err
	}
	return writeJSON(w, Recovery{DryRun: r.flag("dry-run"), Ranges: convert(holes, func(h overlay.Hole) LostRange {
		return LostRange{Hole: holeOf(h.Gap), Absent: idsOf(h.Absent)}
	})})
}

func (s *Server) aside(w http.ResponseWriter, r *request) error {
	l := &listing{response: w, request: r}
	for record, err := range s.node.Aside(r.ctx) {
		if err == nil && (!record.Lapses || r.flag("all")) {
			err = l.add(record.Record)
		}
		if err != nil {
			return l.end(err)
		}
	}
	return l.end(nil)
}

func (s *Server) restoreAside(w http.ResponseWriter, r *request) error {
	restored, err := clearAside(r, s.node.RestoreAside)
	if err != nil {
		return err
	}
	return writeJSON(w, Written{Stored: &restored})
}

func (s *Server) discardAside(w http.ResponseWriter, r *request) error {
	discarded, err := clearAside(r, s.node.DiscardAside)
	if err != nil {
		return err
	}
	return writeJSON(w, Written{Deleted: &discarded})
}

func clearAside(r *request, takeOut func(context.Context) (int, error)) (int, error) {
	n, err := takeOut(r.ctx)
	if err != nil {
		return n, fmt.Errorf("stopped after %d records, and the others stay aside: %w", n, explain(r.ctx, err))
	}
	return n, nil
}
