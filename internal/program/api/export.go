package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/program/archive"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

// exports has the routes that move records with their signatures.
type exports struct{ server *Server }

func (e exports) export(w http.ResponseWriter, r *request) error {
	status, asOf := e.server.node.Status(), time.Now()
	for _, m := range status.Mirrors { // a partial export is filled from them too
		if !m.InStep.IsZero() && m.InStep.Before(asOf) {
			asOf = m.InStep
		}
	}
	l := &listing{response: w, request: r, head: archive.AppendHead(nil, status.Network, asOf)}
	count := 0
	var failure error
	for record, err := range e.server.node.Export(r.ctx, l.options()...) {
		if failure = err; err != nil {
			break
		}
		l.scratch = archive.AppendRecord(l.scratch[:0], record)
		if failure = l.line(l.scratch); failure != nil {
			break
		}
		count++
	}
	l.trailer.Count, l.trailer.Complete = &count, new(failure == nil)
	return l.end(failure)
}

// offer reads all of an export before it stores any of it.
func (e exports) offer(w http.ResponseWriter, r *request) error {
	tooLarge := &Error{TooLarge, fmt.Sprintf("a request is limited to %d records and %d MiB; `skipgraph import --signed` takes an export of any size",
		MaxBatchRecords, maxBatchBytes>>20)}
	var all archive.Batch
	summary, err := archive.Read(http.MaxBytesReader(w, r.Body, maxBatchBytes), e.server.node.Status().Network, func(b archive.Batch) error {
		all.Records, all.Lines = append(all.Records, b.Records...), append(all.Lines, b.Lines...)
		if len(all.Records) > MaxBatchRecords {
			return tooLarge
		}
		return nil
	})
	if _, over := errors.AsType[*http.MaxBytesError](err); over || HasCode(err, TooLarge) {
		return tooLarge
	} else if err != nil {
		return &Error{Invalid, err.Error()}
	}
	err = e.server.node.Offer(r.ctx, all.Records, summary.AsOf)
	if forged, ok := errors.AsType[*overlay.ForgedError](err); ok {
		return &Error{Invalid, all.Forged(forged.Index, forged.Cause).Error()}
	} else if _, absent := errors.AsType[*client.AbsentError](err); absent { // nothing queues another's record
		return &Error{Timeout, fmt.Sprintf("a record was not stored: %v; import again when the hosts are back; %s", err, LastResort)}
	} else if err != nil {
		return err
	}
	return writeJSON(w, summary)
}

// Export calls each for every line of an export but the last, which is the trailer.
func Export(ctx context.Context, c *Client, q query.Query, each func(line []byte) error) (Trailer, error) {
	return stream(ctx, c, get("/v1/export", parametersOf(q)), each)
}

// Offer stores one batch of records that were signed for a network.
func Offer(ctx context.Context, c *Client, network string, asOf time.Time, signed []protocol.Record) error {
	_, err := call[archive.Summary](ctx, c, post("/v1/import", archive.Of(network, asOf, signed)))
	return err
}
