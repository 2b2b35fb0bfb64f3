package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
)

// listing is an answer in JSON Lines. Its header waits for the first line, so
// that an early failure gets its own HTTP status.
type listing struct {
	response http.ResponseWriter
	request  *request
	lines    *row.Writer // nil until the first line
	// head, if set, goes before the first line.
	head    []byte
	scratch []byte
	// publisher is that of the last row. Spelling it out costs more than the rest of a row.
	publisher     peer.ID
	publisherText string
	trace         overlay.Trace
	trailer       Trailer
	// node, if set, is the one whose mirrors fill the holes in this answer.
	node Node
}

func (l *listing) options() []overlay.QueryOption {
	options := []overlay.QueryOption{asOption(l.request.query), overlay.Traced(&l.trace)}
	if l.request.query.Local {
		options = append(options, overlay.Local(&l.trailer.InStep))
	}
	return options
}

func (l *listing) line(text []byte) error {
	if l.lines == nil {
		l.response.Header().Set("Content-Type", "application/x-ndjson")
		l.lines = row.NewWriter(flushing{l.response})
		if l.head != nil {
			_ = l.lines.Line(l.head) // if this fails, so does the next
		}
	}
	return l.request.untimed(func() error { return l.lines.Line(text) })
}

func (l *listing) add(r overlay.Record) error { return l.addRow(r, false) }

func (l *listing) addRow(r overlay.Record, pageBreak bool) error {
	if r.Publisher != l.publisher {
		l.publisher, l.publisherText = r.Publisher, r.Publisher.String()
	}
	shown := rowWith(r, l.publisherText, l.request.query.Brief)
	shown.PageBreak = pageBreak
	l.scratch = shown.AppendJSON(l.scratch[:0])
	return l.line(l.scratch)
}

// end writes the trailer, with the error that ended the query.
func (l *listing) end(err error) error {
	if l.trailer.Coverage, err = coverageOf(err); err != nil {
		if l.lines == nil {
			return err
		}
		l.trailer.Error = explain(l.request.ctx, err).Message
	}
	if l.trailer.Partial && l.node != nil && !l.request.query.Local {
		l.trailer.FilledFrom = mirrorAt(l.node.Status().Mirrors, l.trailer.Holes)
	}
	l.trailer.Local, l.trailer.InStep = l.request.query.Local, l.trailer.InStep.UTC()
	if t := l.trace; l.request.flag("trace") {
		l.trailer.Trace = &Trace{Hops: t.Hops, Path: idsOf(t.Path), Waves: t.Waves, Requests: t.Requests}
	}
	text, _ := json.Marshal(l.trailer)
	_ = l.line(text)
	_ = l.lines.FlushTo(l.response) // net/http sends that with the answer's end, in one write
	return nil
}

// flushing sends each write on its way.
type flushing struct{ http.ResponseWriter }

func (f flushing) Write(p []byte) (int, error) {
	n, err := f.ResponseWriter.Write(p)
	if err != nil {
		return n, err
	}
	return n, http.NewResponseController(f.ResponseWriter).Flush()
}

func (s *Server) list(w http.ResponseWriter, r *request) error {
	l := &listing{response: w, request: r, node: s.node}
	switch {
	case r.has("name"):
		err := s.get(l)
		if errors.Is(err, errNotModified) {
			w.WriteHeader(http.StatusNotModified)
			return nil
		}
		return l.end(err)
	case r.flag("count"):
		count, err := s.node.Count(r.ctx, l.options()...)
		l.trailer.Count = &count
		return l.end(err)
	}
	return l.end(s.page(l))
}

// page reads one row past the limit, so that the last page has no cursor. The row at the
// limit waits for that, since it has to say whether the listing was cut there.
func (s *Server) page(l *listing) (err error) {
	options, limit := l.options(), l.request.query.Limit
	if limit > 0 && limit < math.MaxInt {
		options = append(options, overlay.Limit(limit+1))
	}
	var last overlay.Record
	rows, more := 0, false
	isFull := func() bool { return limit > 0 && rows == limit }
	followsCursor := func() bool { return rows == 1 && l.request.query.Cursor != "" }
	for record, rangeErr := range s.node.Range(l.request.ctx, options...) {
		if err = rangeErr; err != nil {
			break
		}
		if more = isFull(); more {
			continue // a partial error may yet follow
		}
		last, rows = record, rows+1
		if isFull() {
			continue
		}
		if err := l.addRow(record, followsCursor()); err != nil {
			return err
		}
	}
	if isFull() {
		if err := l.addRow(last, more || followsCursor()); err != nil {
			return err
		}
	}
	_, partial := errors.AsType[*overlay.PartialError](err)
	if rows > 0 && (more || err != nil && (!partial || isFull())) {
		l.trailer.Cursor = new(last.Cursor())
	}
	return err
}

func (s *Server) get(l *listing) error {
	name, err := l.request.name()
	if err != nil {
		return err
	}
	for _, key := range with(bounds, "match", "reverse", "limit", "cursor", "count", "delimiter") {
		if l.request.has(key) {
			return &Error{Invalid, fmt.Sprintf("%s does not go with name", key)}
		}
	}
	records, err := s.node.Get(l.request.ctx, name, l.options()...)
	if err == nil {
		if err := l.tagAnswer(records); err != nil {
			return err
		}
	}
	for _, record := range records {
		if err := l.add(record); err != nil {
			return err
		}
	}
	switch {
	case !errors.Is(err, overlay.ErrNotFound):
		return err
	case l.request.query.Local:
		return &Error{NotFound, fmt.Sprintf("no record is named %q in the mirror, which %s", name, LastInStep(l.trailer.InStep))}
	}
	return &Error{NotFound, fmt.Sprintf("no record is named %q", name)}
}

// getMany lists the records of a batch of names in their order. A name with none has no row.
func (s *Server) getMany(w http.ResponseWriter, r *request) error {
	rows, err := readBatch(w, r)
	if err != nil {
		return err
	}
	l := &listing{response: w, request: r, node: s.node}
	records, err := s.node.GetMany(r.ctx, convert(rows, func(r row.Row) string { return r.Name }), l.options()...)
	for _, record := range records {
		if err := l.add(record); err != nil {
			return l.end(err)
		}
	}
	return l.end(err)
}

var finders = map[string]func(Node, context.Context, string, ...overlay.QueryOption) (overlay.Record, error){
	"floor": Node.Floor, "ceiling": Node.Ceiling,
	"lower": Node.Lower, "higher": Node.Higher,
}

func (s *Server) nearest(w http.ResponseWriter, r *request) error {
	find, ok := finders[r.parameters["side"]]
	if !ok {
		return &Error{Invalid, "side must be floor (≤), ceiling (≥), lower (<) or higher (>)"}
	}
	name, err := r.name()
	if err != nil {
		return err
	}
	l := &listing{response: w, request: r, node: s.node}
	record, err := find(s.node, r.ctx, name, l.options()...)
	if record.Name != "" {
		err = errors.Join(err, l.add(record))
	}
	return l.end(err)
}
