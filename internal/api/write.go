package api

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/skipgraph/skipgraph/internal/row"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

// The bounds of one bulk write. The bytes admit 8,192 of the longest names with
// every byte escaped.
const (
	maxBatchRecords = 10_000
	maxBatchBytes   = 64 << 20
)

func (s *Server) put(w http.ResponseWriter, r *request) error {
	name, err := r.name()
	if err != nil {
		return err
	}
	value, err := ReadValue(r.Body)
	if err != nil {
		return err
	}
	if err := s.node.Put(r.ctx, name, value, overlay.TTL(r.ttl)); err != nil {
		return err
	}
	return writeJSON(w, Written{Stored: new(1)})
}

// ReadValue reads a record's value, and stops as soon as it is too long.
func ReadValue(r io.Reader) ([]byte, error) {
	value, err := io.ReadAll(io.LimitReader(r, protocol.MaxValue+1))
	if len(value) > protocol.MaxValue {
		return nil, &Error{TooLarge, fmt.Sprintf(
			"the value is over the limit of %d KiB (%d bytes); store it elsewhere and publish its address", protocol.MaxValue>>10, protocol.MaxValue)}
	}
	return value, err
}

func (s *Server) putMany(w http.ResponseWriter, r *request) error {
	rows, err := readBatch(w, r)
	if err != nil {
		return err
	}
	entries := convert(rows, func(r row.Row) overlay.Entry {
		entry := overlay.Entry{Name: r.Name, Value: r.Value}
		if !r.Expires.IsZero() {
			// A time that has passed makes a record that is gone at once.
			entry.TTL = max(time.Until(r.Expires), time.Millisecond)
		}
		return entry
	})
	if err := s.node.PutMany(r.ctx, entries); err != nil {
		return err
	}
	return writeJSON(w, Written{Stored: new(len(entries))})
}

func (s *Server) delete(w http.ResponseWriter, r *request) error {
	if r.has("name") == r.has("prefix") {
		return &Error{Invalid, "give either name or prefix"}
	}
	if r.has("prefix") {
		return s.deletePrefix(w, r)
	}
	name, err := r.name()
	if err != nil {
		return err
	}
	err = ofDelete(s.node.Delete(r.ctx, name))
	if errors.Is(err, overlay.ErrNotFound) {
		return &Error{NotFound, fmt.Sprintf("this peer has published no record named %q, and it cannot withdraw another's", name)}
	}
	if err != nil {
		return err
	}
	return writeJSON(w, Written{Deleted: new(1)})
}

func (s *Server) deletePrefix(w http.ResponseWriter, r *request) error {
	node := s.node
	own := append(r.options(), overlay.Publisher(node.Status().ID), overlay.NamesOnly(), overlay.Limit(maxBatchRecords))
	deleted, cursor := 0, ""
	for {
		var names []string
		var listErr error
		for record, err := range node.Range(r.ctx, append(own, overlay.Cursor(cursor))...) {
			if listErr = err; err == nil {
				names, cursor = append(names, record.Name), record.Cursor()
			}
		}
		n, err := node.DeleteMany(r.ctx, names)
		deleted += n
		if err := errors.Join(listErr, ofDelete(err)); err != nil {
			return fmt.Errorf("stopped after withdrawing %d records, and can be run again: %w", deleted, explain(r.ctx, err))
		}
		if len(names) < maxBatchRecords {
			return writeJSON(w, Written{Deleted: &deleted})
		}
		r.patience.Reset(r.timeout)
	}
}

func (s *Server) deleteMany(w http.ResponseWriter, r *request) error {
	rows, err := readBatch(w, r)
	if err != nil {
		return err
	}
	deleted, err := s.node.DeleteMany(r.ctx, convert(rows, func(r row.Row) string { return r.Name }))
	if err != nil {
		return ofDelete(err)
	}
	return writeJSON(w, Written{Deleted: &deleted})
}

// readBatch reads all of a bulk write, so that a faulty one changes nothing.
func readBatch(w http.ResponseWriter, r *request) ([]row.Row, error) {
	tooLarge := &Error{TooLarge, fmt.Sprintf("a request is limited to %d records and %d MiB, and a line to %d MiB",
		maxBatchRecords, maxBatchBytes>>20, row.MaxLine>>20)}
	lines := bufio.NewScanner(http.MaxBytesReader(w, r.Body, maxBatchBytes))
	lines.Buffer(nil, row.MaxLine)
	var rows []row.Row
	for number := 1; lines.Scan() && lines.Err() == nil; number++ {
		if len(bytes.TrimSpace(lines.Bytes())) == 0 {
			continue
		}
		parsed, err := row.Parse(lines.Bytes())
		if err != nil {
			return nil, &Error{Invalid, fmt.Sprintf("line %d: %v", number, err)}
		}
		if rows = append(rows, parsed); len(rows) > maxBatchRecords {
			return nil, tooLarge
		}
	}
	if _, over := errors.AsType[*http.MaxBytesError](lines.Err()); over || errors.Is(lines.Err(), bufio.ErrTooLong) {
		return nil, tooLarge
	}
	return rows, lines.Err()
}
