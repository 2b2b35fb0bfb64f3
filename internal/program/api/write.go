package api

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/program/importer"
	"github.com/skipgraph/skipgraph/internal/program/routing"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

// The bounds of one bulk write. The bytes admit 8,192 of the longest names with
// every byte escaped.
const (
	MaxBatchRecords = 10_000
	maxBatchBytes   = 64 << 20
)

// writes has the routes that change records.
type writes struct{ server *Server }

func (ws writes) put(w http.ResponseWriter, r *request) error {
	name, err := r.target()
	if err := cmp.Or(err, r.checkWholeBody()); err != nil {
		return err
	}
	as, err := ws.signer(r)
	if err != nil {
		return err
	}
	var seq uint64
	options := []overlay.PutOption{overlay.TTL(r.ttl), overlay.ReportSeq(&seq)}
	if r.flag("renewal") && r.ttl == 0 {
		return &Error{Invalid, "a renewal needs a ttl"}
	} else if r.flag("renewal") {
		options = append(options, overlay.Renewal())
	}
	value, err := ReadValue(r.Body)
	if err == nil && r.flag("spare-value") {
		err = ws.spareValue(r, as, name)
	}
	if err != nil {
		return err
	}
	err = ws.conditionally(r, as, name, func(c *records.Condition) error {
		switch {
		case c == nil:
			return as.Put(r.ctx, name, value, options...)
		case c.Absent:
			return as.Put(r.ctx, name, value, append(options, overlay.IfAbsent())...)
		}
		return as.Put(r.ctx, name, value, append(options, overlay.IfSeq(c.Seq))...)
	})
	if seq != 0 {
		w.Header().Set("ETag", etag(seq))
	}
	if err != nil {
		return err
	}
	return writeJSON(w, Written{Stored: new(1), Seq: seq})
}

// target returns the one name that a request writes.
func (r *request) target() (string, error) {
	name, err := r.name()
	return name, cmp.Or(err, r.scope.check(name))
}

// checkWholeBody refuses a body that is only part of a value, or a compressed form of it.
func (r *request) checkWholeBody() error {
	if r.Header.Get("Content-Range") != "" {
		return &Error{Invalid, "a put replaces the whole value, so it takes no Content-Range; send all of the value"}
	}
	if coding := r.Header.Get("Content-Encoding"); coding != "" && !strings.EqualFold(coding, "identity") {
		return &Error{Invalid, "a put stores its body as it is, so it takes no Content-Encoding; send the value itself"}
	}
	return nil
}

// spareValue refuses a put that would replace a value.
func (ws writes) spareValue(r *request, as signer, name string) error {
	const remedy = `give the value, or "" for an empty one`
	node := ws.server.node
	var found []overlay.Record
	var err error
	if as.ID() == node.Status().ID { // asking nobody, so that the write can be queued offline
		found = make([]overlay.Record, 1)
		found[0], err = node.Own(r.ctx, name)
	} else { // only the hosts have a signing key's records
		found, err = node.Get(r.ctx, name, overlay.Publisher(as.ID()))
	}
	_, partial := errors.AsType[*overlay.PartialError](err)
	switch {
	case len(found) > 0 && len(found[0].Value) > 0:
		return &Error{Invalid, fmt.Sprintf("%q has a value, which this would blank; %s", name, remedy)}
	case partial:
		return &Error{Invalid, fmt.Sprintf("the hosts do not say whether %q has a value, which this would blank; %s", name, remedy)}
	case errors.Is(err, overlay.ErrNotFound):
		return nil
	}
	return err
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

func (ws writes) putMany(w http.ResponseWriter, r *request) error {
	rows, err := readWrites(w, r)
	if err != nil {
		return err
	}
	entries := convert(rows, func(r row.Row) overlay.Entry {
		entry := overlay.Entry{Name: r.Name, Value: r.Value, TTL: r.TTL}
		if !r.Expires.IsZero() {
			// A time that has passed makes a record that is gone at once.
			entry.TTL = max(time.Until(r.Expires), time.Millisecond)
		}
		return entry
	})
	as, err := ws.signer(r)
	if err != nil {
		return err
	}
	if err := as.PutMany(r.ctx, entries); err != nil {
		return err
	}
	return writeJSON(w, Written{Stored: new(len(entries))})
}

func (ws writes) delete(w http.ResponseWriter, r *request) error {
	if r.has("name") == r.has("prefix") {
		return &Error{Invalid, "give either name or prefix"}
	}
	as, err := ws.signer(r)
	if err != nil {
		return err
	}
	if r.has("prefix") {
		return ws.deletePrefix(w, r, as)
	}
	name, err := r.target()
	if err != nil {
		return err
	}
	err = ws.conditionally(r, as, name, func(c *records.Condition) error {
		switch {
		case c == nil:
			return ofDelete(as.Delete(r.ctx, name))
		case c.Absent: // which leaves nothing to delete, if it holds
			_, err := ws.test(r, as, name, preconditions{noneMatch: []string{anyTag}})
			return cmp.Or(err, overlay.ErrNotFound)
		}
		return ofDelete(as.DeleteIf(r.ctx, name, c.Seq))
	})
	if errors.Is(err, overlay.ErrNotFound) {
		who := "this peer"
		if as.ID() != ws.server.node.Status().ID {
			who = "the signing key " + as.ID().String()
		}
		return &Error{NotFound, fmt.Sprintf("%s has published no record named %q, and it cannot withdraw another's", who, name)}
	}
	if err != nil {
		return err
	}
	return writeJSON(w, Written{Deleted: new(1)})
}

func (ws writes) deletePrefix(w http.ResponseWriter, r *request, as signer) error {
	if err := cmp.Or(r.scope.check(r.parameters["prefix"]), r.refuseCondition()); err != nil {
		return err
	}
	// Announcements go first, since it is the files' records that make a second run look for them.
	unannounced, unannounceErr := ws.unannounce(r, as)
	if unannounceErr != nil && !errors.Is(unannounceErr, overlay.ErrPending) {
		return r.stoppedAfter(unannounced, unannounceErr)
	}
	deleted, err := ws.deleteListed(r, as)
	if err := cmp.Or(err, ofDelete(unannounceErr)); err != nil {
		return err
	}
	return writeJSON(w, Written{Deleted: &deleted, Unannounced: unannounced})
}

// unannounce withdraws what tells IPFS of the files under the request's prefix. With ErrPending it has withdrawn all of that.
func (ws writes) unannounce(r *request, as signer) (count int, _ error) {
	if r.scope.check(routing.ProvidersPrefix) != nil { // a limited token stays within its names
		return 0, nil
	}
	names, err := importer.AnnouncementsLeftBy(r.parameters["prefix"], func(prefix string) importer.Source {
		return func(yield func(row.Row, error) bool) {
			for record, err := range ws.server.node.Range(r.ctx, overlay.Prefix(prefix), overlay.Publisher(as.ID())) {
				r.patience.Reset(r.timeout)
				if !yield(row.Row{Name: record.Name, Value: record.Value}, err) {
					return
				}
			}
		}
	})
	if err != nil {
		return 0, err
	}
	var pending error
	for batch := range slices.Chunk(names, MaxBatchRecords) {
		n, err := as.DeleteMany(r.ctx, batch)
		count += n
		if err != nil && !errors.Is(err, overlay.ErrPending) {
			return count, err
		}
		pending = cmp.Or(pending, err)
		r.patience.Reset(r.timeout)
	}
	return count, pending
}

// deleteListed withdraws the records under the request's prefix, a batch at a time.
func (ws writes) deleteListed(r *request, as signer) (int, error) {
	own := []overlay.QueryOption{asOption(r.query), overlay.Publisher(as.ID()), overlay.NamesOnly(), overlay.Limit(MaxBatchRecords)}
	deleted, cursor := 0, ""
	for {
		var names []string
		var listErr error
		for record, err := range ws.server.node.Range(r.ctx, append(own, overlay.Cursor(cursor))...) {
			if listErr = err; err == nil {
				names, cursor = append(names, record.Name), record.Cursor()
			}
		}
		n, err := as.DeleteMany(r.ctx, names)
		deleted += n
		if isLast := listErr == nil && len(names) < MaxBatchRecords; isLast && errors.Is(err, overlay.ErrPending) {
			return deleted, ofDelete(err)
		}
		if err := errors.Join(listErr, ofDelete(err)); err != nil {
			return deleted, r.stoppedAfter(deleted, err)
		}
		if len(names) < MaxBatchRecords {
			return deleted, nil
		}
		r.patience.Reset(r.timeout)
	}
}

func (r *request) stoppedAfter(deleted int, err error) error {
	cause := explain(r.ctx, err)
	if cause.Code == Pending { // which would promise that the rest goes too
		cause.Code = Timeout
	}
	return fmt.Errorf("stopped after withdrawing %d records, and can be run again: %w", deleted, cause)
}

func (ws writes) deleteMany(w http.ResponseWriter, r *request) error {
	rows, err := readWrites(w, r)
	if err != nil {
		return err
	}
	as, err := ws.signer(r)
	if err != nil {
		return err
	}
	deleted, err := as.DeleteMany(r.ctx, convert(rows, func(r row.Row) string { return r.Name }))
	if err != nil {
		return ofDelete(err)
	}
	return writeJSON(w, Written{Deleted: &deleted})
}

// readWrites reads all of a bulk write, so that a faulty one changes nothing.
func readWrites(w http.ResponseWriter, r *request) ([]row.Row, error) {
	if err := r.refuseCondition(); err != nil {
		return nil, err
	}
	rows, err := readBatch(w, r)
	for i := 0; i < len(rows) && err == nil; i++ {
		err = r.scope.check(rows[i].Name)
	}
	return rows, err
}

func readBatch(w http.ResponseWriter, r *request) ([]row.Row, error) {
	tooLarge := &Error{TooLarge, fmt.Sprintf("a request is limited to %d records and %d MiB, and a line to %d MiB",
		MaxBatchRecords, maxBatchBytes>>20, row.MaxLine>>20)}
	lines := bufio.NewScanner(http.MaxBytesReader(w, r.Body, maxBatchBytes))
	lines.Buffer(nil, row.MaxLine)
	var rows []row.Row
	for number := 1; lines.Scan() && lines.Err() == nil; number++ {
		if len(bytes.TrimSpace(lines.Bytes())) == 0 {
			continue
		}
		parsed, err := row.Parse(lines.Bytes())
		if err := cmp.Or(row.CheckKeys(lines.Bytes(), row.Fields), err, parsed.CheckExpiry()); err != nil {
			return nil, &Error{Invalid, fmt.Sprintf("line %d: %v", number, err)}
		}
		if rows = append(rows, parsed); len(rows) > MaxBatchRecords {
			return nil, tooLarge
		}
	}
	if _, over := errors.AsType[*http.MaxBytesError](lines.Err()); over || errors.Is(lines.Err(), bufio.ErrTooLong) {
		return nil, tooLarge
	}
	return rows, lines.Err()
}
