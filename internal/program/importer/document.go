package importer

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

// maxFlatObject bounds the one kind of input that is held whole: only its end shows that it is flat.
const maxFlatObject = 64 << 20

// peekLine returns the first line that is not blank, or its first MiB, and a reader of all the text.
func peekLine(text io.Reader) ([]byte, io.Reader) {
	buffered := bufio.NewReader(text)
	var rest io.Reader = buffered
	var head []byte
	for begun := false; len(head) < row.MaxLine; {
		c, err := buffered.ReadByte()
		if err != nil {
			rest = endedReader{err}
			break
		}
		head = append(head, c)
		if c != '\n' && c != '\r' {
			begun = begun || c != ' ' && c != '\t'
		} else if begun {
			break
		}
	}
	return bytes.TrimSpace(head), io.MultiReader(bytes.NewReader(head), rest)
}

// endedReader repeats the error that ended another.
type endedReader struct{ err error }

func (e endedReader) Read([]byte) (int, error) { return 0, e.err }

// isDocument reports whether a first line begins JSON other than one record a line.
func (in Input) isDocument(first []byte) bool {
	if !isJSON(first) {
		return false
	}
	members := object(row.Members(first))
	isRecord := members.isOurs() || members.hasAny(in.Columns.nameHeading())
	return !isRecord || !json.Valid(first)
}

// document reads JSON whose lines mean nothing: arrays of records, indented records, or one flat object.
type document struct {
	in      Input
	text    *meteredReader
	tokens  *jsontext.Decoder
	records *recordReader
}

func (in Input) parseDocument(text io.Reader, emit emit) error {
	d := document{in: in, text: &meteredReader{r: text}, records: in.newRecordReader(emit)}
	// The record's reader has better words for both of these faults.
	d.tokens = jsontext.NewDecoder(d.text, jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	for first := true; ; first = false {
		var err error
		switch kind := d.peek(); {
		case kind == '[':
			err = d.readArray()
		case first && in.Format != JSONL && !in.Columns.picksFields():
			err = d.readFirstObject()
		default:
			err = d.readRecord(".")
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

func (d document) peek() jsontext.Kind {
	d.text.allow(row.MaxLine)
	return d.tokens.PeekKind()
}

// next returns the next value without its indentation, and the line on which it began.
func (d document) next(limit int) (line, error) {
	d.text.allow(limit)
	value, err := d.tokens.ReadValue()
	if err != nil {
		return line{}, d.explain(err)
	}
	var compact bytes.Buffer
	err = json.Compact(&compact, value)
	return line{d.lineAt(0) - bytes.Count(value, []byte("\n")), compact.Bytes()}, err
}

// lineAt returns the line of a byte that lies so far past what has been decoded.
func (d document) lineAt(past int) int {
	unread := d.tokens.UnreadBuffer()
	return 1 + d.text.lines - bytes.Count(unread[min(max(past, 0), len(unread)):], []byte("\n"))
}

func (d document) explain(err error) error {
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		return &LineError{d.lineAt(int(syntax.ByteOffset - d.tokens.InputOffset())), fmt.Errorf("not whole JSON: %w; if these are names, pass --format lines", syntax.Err)}
	}
	if errors.Is(err, io.EOF) {
		return io.EOF
	}
	if cause := errors.Unwrap(err); cause != nil {
		err = cause
	}
	return &LineError{d.lineAt(0), err}
}

func (d document) readArray() error {
	_, err := d.tokens.ReadToken()
	for err == nil && d.peek() != ']' {
		if err := d.readRecord(".[]"); err != nil {
			return err
		}
	}
	if err == nil {
		_, err = d.tokens.ReadToken()
	}
	if err != nil {
		return d.explain(err)
	}
	return nil
}

func (d document) readRecord(at string) error {
	l, err := d.next(row.MaxLine)
	if err != nil {
		return err
	}
	return d.take(l, at)
}

func (d document) take(l line, at string) error {
	if at == ".[]" && l.text[0] != '{' {
		return l.fail(convertWith("a JSON array, and not of objects", ".[] | "+filterFor(l.text)))
	}
	if err := d.records.take(l, at); err != nil {
		return l.fail(err)
	}
	return nil
}

// readFirstObject reads a record, or else a flat object, whose keys are the names.
func (d document) readFirstObject() error {
	l, err := d.next(maxFlatObject)
	if err != nil {
		return err
	}
	members := object(row.Members(l.text))
	hasValue := members.hasAny("value", "value_base64")
	hasOthers := slices.ContainsFunc(members, func(m row.Member) bool { return !isAmong(m.Key, row.Fields) })
	inDoubt := members.isNamed() && !hasValue && hasOthers
	if members.isOurs() && !inDoubt || dumpFilter(members) != "" || d.peek() != 0 {
		return d.take(l, ".")
	}
	if _, err := d.next(row.MaxLine); !errors.Is(err, io.EOF) {
		return err
	}
	if err := d.checkFlat(members); err != nil {
		return l.fail(err)
	}
	d.in.note("this is one JSON object, so each of its keys is taken as a name")
	for _, m := range members {
		r, err := row.Parse(fmt.Appendf(nil, `{"name":%s,"value":%s}`, m.QuotedKey, m.Value))
		if err == nil {
			err = d.records.emit(r)
		}
		if err != nil {
			return fmt.Errorf("the key %.60q: %w", m.Key, err)
		}
	}
	return nil
}

func (d document) checkFlat(members object) error {
	switch {
	case slices.ContainsFunc(members, func(m row.Member) bool { return m.Value[0] == '{' || m.Value[0] == '[' }):
		return refuseNested(members)
	case members.isNamed():
		return convertWith(`one JSON object with a "name" and no "value"; if it is one record pass --format jsonl, and if each key is a name`, eachMember)
	case d.in.Format == "" && (d.in.Strict || members.hasAny("error")): // a server's refusal is a flat object too
		return fmt.Errorf("one JSON object, with the keys %s; if each is a name, pass --format json", quoteAll(row.Keys(members)))
	}
	return nil
}

// meteredReader counts lines, and bounds what a decoder may read for one value.
type meteredReader struct {
	r           io.Reader
	lines       int
	limit, left int
}

func (m *meteredReader) allow(limit int) { m.limit, m.left = limit, limit }

func (m *meteredReader) Read(p []byte) (int, error) {
	if m.left <= 0 {
		return 0, fmt.Errorf("a JSON value is longer than the limit of %d MiB; write one record a line", m.limit>>20)
	}
	const most = 4 << 10 // keeps short the unread text, whose lines are counted for each record
	n, err := m.r.Read(p[:min(len(p), most)])
	m.left -= n
	m.lines += bytes.Count(p[:n], []byte("\n"))
	return n, err
}
