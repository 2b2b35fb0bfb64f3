package archive

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/program/importer"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/protocol"
)

// A batch is small enough for a slow network to take it within one timeout.
const (
	batchRecords = 2048
	batchBytes   = 2 << 20
)

// Summary is what an export holds.
type Summary struct {
	Records    int `json:"records"`
	Tombstones int `json:"tombstones"`
	// Complete is false if the peer that made it could not read everything.
	Complete bool `json:"complete"`
	// AsOf is a time at which its records were current.
	AsOf time.Time `json:"-"`
}

// Batch is some records of an export, and the number of each one's line.
type Batch struct {
	Records []protocol.Record
	Lines   []int
	bytes   int
}

// Verify returns the line of the first record that its publisher did not sign for the network.
func (b Batch) Verify(network string) error {
	faults, now := make([]error, len(b.Records)), time.Now()
	records.InParallel(len(b.Records), func(i int) {
		if err := b.Records[i].Verify(network); err != nil {
			faults[i] = b.Forged(i, err)
		} else if !records.Portable(b.Records[i], now) {
			faults[i] = b.Forged(i, errors.New("it lacks its value, and has not expired by this clock"))
		}
	})
	return cmp.Or(faults...)
}

// Forged returns the error for the record at an index, which has failed its check.
func (b Batch) Forged(i int, cause error) error {
	return &importer.LineError{Line: b.Lines[i], Err: fmt.Errorf("%.60q is not as its publisher signed it (%w); export again", b.Records[i].Name, cause)}
}

// Read gives the records of a network's export to take, in batches. It checks no signature, and
// finds that an export is cut off only at its end. An error of take is returned as it is.
func Read(text io.Reader, network string, take func(Batch) error) (Summary, error) {
	r := reader{network: network}
	var takeErr error
	err := importer.EachLine(text, func(number int, line []byte) error {
		if err := r.add(number, line); err != nil {
			return err
		}
		if len(r.batch.Records) == batchRecords || r.batch.bytes >= batchBytes {
			takeErr, r.batch = take(r.batch), Batch{}
		}
		return takeErr
	})
	if err := cmp.Or(takeErr, err, r.checkEnded()); err != nil || len(r.batch.Records) == 0 {
		return r.summary, err
	}
	return r.summary, take(r.batch)
}

// reader is one reading of an export.
type reader struct {
	network  string
	lastLine int // zero until the first line has been read
	ended    bool
	batch    Batch
	summary  Summary
}

func (r *reader) add(number int, line []byte) error {
	isFirst := r.lastLine == 0
	r.lastLine = number
	switch {
	case isFirst:
		return r.begin(line)
	case r.ended:
		return errors.New("more follows the last line of the export; import one export at a time")
	}
	record, err := parseRecord(line)
	switch {
	case errors.Is(err, row.ErrNoName):
		return r.end(line)
	case err != nil && !json.Valid(line):
		return errors.New("not one whole JSON object, so the export is cut off or damaged; copy it again, or export again")
	case err != nil:
		return err
	case record.Deleted:
		r.summary.Tombstones++
	default:
		r.summary.Records++
	}
	r.batch.Records, r.batch.Lines = append(r.batch.Records, record), append(r.batch.Lines, number)
	r.batch.bytes += len(line)
	return nil
}

func (r *reader) begin(line []byte) error {
	var h head
	switch {
	case json.Unmarshal(line, &h) != nil || h.Format == "":
		return errors.New("not the first line of an export; make one with `skipgraph export`, or import other input without --signed")
	case h.Format != row.ExportFormat:
		return fmt.Errorf("the format is %.40q, and this release reads %q; import it with the release that wrote it", h.Format, row.ExportFormat)
	case h.Network != r.network:
		return fmt.Errorf("the export is of the network %.60q, and this peer is in %q; signatures hold for one name, so import it into a network of that name", h.Network, r.network)
	}
	r.summary.AsOf = h.AsOf
	return nil
}

func (r *reader) end(line []byte) error {
	var last struct {
		Count    *int
		Complete *bool
	}
	if json.Unmarshal(line, &last) != nil || last.Count == nil || last.Complete == nil {
		return errors.New("neither a record nor the last line of an export; import one export at a time, as it was written")
	}
	if read := r.summary.Records + r.summary.Tombstones; read != *last.Count {
		return fmt.Errorf("the last line counts %d rows, and there are %d; lines have been lost or added, so export again", *last.Count, read)
	}
	r.ended, r.summary.Complete = true, *last.Complete
	return nil
}

func (r *reader) checkEnded() error {
	switch {
	case r.lastLine == 0:
		return errors.New("the input is empty, which is what a failed export leaves; export again")
	case !r.ended:
		return &importer.LineError{Line: r.lastLine, Err: errors.New("the export is cut off after this line; copy it again, or export again")}
	}
	return nil
}
