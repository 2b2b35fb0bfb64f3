// Package importer publishes names in bulk from lines, JSON, tables, checksums
// and folders.
//
// Input is streamed, and no line is held beyond row.MaxLine. A file is either
// read as its author meant it or refused with the line and the cause; whatever
// is passed over is reported in a note.
package importer

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"path/filepath"
	"slices"
	"strings"

	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/protocol"
)

// Format is a kind of input. The zero Format is told from the input itself.
type Format string

// The formats.
const (
	Lines Format = "lines"
	CSV   Format = "csv"
	TSV   Format = "tsv"
	JSONL Format = "jsonl"
	// JSON is JSONL that may also be one flat object.
	JSON      Format = "json"
	Checksums Format = "checksums"
)

// Formats lists every Format.
var Formats = []Format{Lines, CSV, TSV, JSONL, JSON, Checksums}

var formatByExtension = map[string]Format{
	".csv": CSV, ".tsv": TSV, ".tab": TSV, ".jsonl": JSONL, ".ndjson": JSONL, ".json": JSON,
}

// Input says how to read a source. The zero Input suits most files.
type Input struct {
	Format   Format
	Encoding string // of a file with no byte-order mark; default UTF-8
	Prefix   string // goes before each name
	Columns  Columns
	EndInNUL bool // lines or checksums end in NUL
	Exclude  Exclusions
	Hidden   bool         // a folder's dot files too
	CID      bool         // a folder's records have their files' CIDs
	Strict   bool         // refuse input whose format is in doubt, in place of a note
	Note     func(string) // told of what is passed over; may be nil
}

// Source yields records in the order of the input. An error ends it.
type Source = iter.Seq2[row.Row, error]

// LineError is a fault in the input.
type LineError struct {
	Line int
	Err  error
}

func (e *LineError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }
func (e *LineError) Unwrap() error { return e.Err }

// emit takes one record from a parser, which stops at the first error.
type emit func(row.Row) error

var errStopped = errors.New("the consumer stopped")

// FromFile reads a file, whose extension may give its format.
func FromFile(path string, open func(string) (io.ReadCloser, error), in Input) Source {
	if in.Format == "" && !in.EndInNUL {
		in.Format = formatByExtension[strings.ToLower(filepath.Ext(path))]
	}
	return in.source(func(emit emit) error {
		file, err := open(path)
		if err != nil {
			return err
		}
		defer func() { _ = file.Close() }()
		if err := in.parse(file, emit); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		return nil
	})
}

// FromFolder reads the relative paths of a folder.
func FromFolder(path string, in Input) Source {
	return in.source(func(emit emit) error { return in.walkFolder(path, emit) })
}

// FromReader reads a stream.
func FromReader(r io.Reader, in Input) Source {
	return in.source(func(emit emit) error { return in.parse(r, emit) })
}

// EachLine calls take for each line of a text that is not blank, however it was saved.
// An error from take ends it, and comes back with the line's number.
func EachLine(r io.Reader, take func(number int, text []byte) error) error {
	text, err := decode(bufio.NewReader(r), "")
	if err != nil {
		return err
	}
	return newLineReader(text).each(func(l line) error { return take(l.number, l.text) })
}

// source puts the prefix and the limits between a parser and its consumer.
func (in Input) source(parse func(emit) error) Source {
	return func(yield func(row.Row, error) bool) {
		err := parse(func(r row.Row) error {
			if r.Name == "" {
				return errors.New("the name is empty")
			}
			if in.Exclude.covers(r.Name) {
				return nil
			}
			r = row.Row{Name: in.Prefix + r.Name, Value: r.Value, Publisher: r.Publisher, Expires: r.Expires, TTL: r.TTL}
			if err := errors.Join(protocol.CheckName(r.Name), protocol.CheckValue(r.Value), r.CheckExpiry()); err != nil {
				return err
			}
			if !yield(r, nil) {
				return errStopped
			}
			return nil
		})
		if err != nil && !errors.Is(err, errStopped) {
			yield(row.Row{}, err)
		}
	}
}

func (in Input) parse(r io.Reader, emit emit) error {
	text, err := decode(bufio.NewReader(r), in.Encoding)
	if err != nil {
		return err
	}
	if !in.EndInNUL {
		var first []byte
		first, text = peekLine(text)
		if bytes.IndexByte(first, 0) >= 0 {
			return &LineError{Line: 1, Err: errNUL}
		}
		if slices.Contains([]Format{"", JSON, JSONL}, in.Format) && in.isDocument(first) {
			return in.parseDocument(text, emit)
		}
	}
	lines := newLineReader(text)
	lines.endInNUL = in.EndInNUL
	switch in.Format {
	case "":
		return in.parseUnstated(lines, emit)
	case CSV, TSV:
		return in.parseTable(lines, in.Format, emit)
	case Checksums:
		return in.parseChecksums(lines, emit)
	case JSON, JSONL:
		return in.parseJSONLines(lines, emit)
	}
	return in.parseLines(lines, emit, anyLine)
}

func anyLine(line) error { return nil }

func (in Input) note(message string) {
	if in.Note != nil {
		in.Note(message)
	}
}
