package api

import (
	"context"
	"fmt"
	"net/http"

	"github.com/skipgraph/skipgraph/overlay"
)

// operator has the routes by which a person decides what no peer can: to give up on hosts, or on records.
type operator struct{ server *Server }

func (o operator) recover(w http.ResponseWriter, r *request) error {
	find := o.server.node.Recover
	if r.flag("dry-run") {
		find = o.server.node.Holes
	}
	holes, err := find(r.ctx)
	if err != nil {
		return err
	}
	return writeJSON(w, Recovery{DryRun: r.flag("dry-run"), Ranges: convert(holes, func(h overlay.Hole) LostRange {
		return LostRange{Hole: holeOf(h.Gap), Absent: idsOf(h.Absent)}
	})})
}

func (o operator) aside(w http.ResponseWriter, r *request) error {
	l := &listing{response: w, request: r}
	for record, err := range o.server.node.Aside(r.ctx) {
		if err == nil && (!record.Lapses || r.flag("all")) {
			err = l.add(record.Record)
		}
		if err != nil {
			return l.end(err)
		}
	}
	return l.end(nil)
}

func (o operator) restoreAside(w http.ResponseWriter, r *request) error {
	restored, err := clearAside(r, o.server.node.RestoreAside)
	if err != nil {
		return err
	}
	return writeJSON(w, Written{Stored: &restored})
}

func (o operator) discardAside(w http.ResponseWriter, r *request) error {
	discarded, err := clearAside(r, o.server.node.DiscardAside)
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
