package importer

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

const utf8Mark = "\xef\xbb\xbf"

// notText holds the first bytes of files that get mistaken for tables.
var notText = map[string]string{
	"PK\x03\x04":       "this is a workbook or a zip archive; save the sheet as CSV",
	"\xd0\xcf\x11\xe0": "this is an Excel workbook; save the sheet as CSV",
	"\x1f\x8b\x08":     "this is compressed; pipe it through gunzip",
}

// decode returns the input as UTF-8. Input that claims no encoding passes
// through untouched, since a name may be any bytes.
func decode(r *bufio.Reader, label string) (io.Reader, error) {
	head, err := r.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	for magic, advice := range notText {
		if bytes.HasPrefix(head, []byte(magic)) {
			return nil, errors.New(advice)
		}
	}
	unmarked, err := encodingNamed(label)
	if err != nil {
		return nil, err
	}
	return transform.NewReader(r, unicode.BOMOverride(unmarked.NewDecoder())), nil
}

func encodingNamed(label string) (encoding.Encoding, error) {
	named, err := htmlindex.Get(cmp.Or(label, "utf-8"))
	if err != nil {
		return nil, fmt.Errorf("unknown encoding %q; some are windows-1252, macintosh, shift_jis and utf-16le", label)
	}
	if named == unicode.UTF8 {
		return encoding.Nop, nil // its decoder would replace bad bytes, which must be reported
	}
	return named, nil
}

var errNUL = errors.New("a NUL byte, so this is not UTF-8 text; for UTF-16 with no byte-order mark pass --encoding utf-16le or --encoding utf-16be, " +
	"for names that end in NUL pass -z, and convert anything else with iconv")

var errLongLine = fmt.Errorf("longer than the limit of %d MiB for a line", row.MaxLine>>20)

// line is a line of input without its ending.
type line struct {
	number int
	text   []byte
}

func (l line) fail(err error) error { return &LineError{Line: l.number, Err: err} }

// lineReader reads lines that end in LF or CRLF, or in CR if the first one does.
type lineReader struct {
	scanner   *bufio.Scanner
	ahead     []line // read but not yet taken
	count     int
	lineFeeds bool // the first line ended in LF, so a lone CR is text
	endInNUL  bool // lines end in NUL alone, and every other byte is text
	failure   error
	scanning  chan bool // the outcome of a Scan that arrives has begun
}

func newLineReader(r io.Reader) *lineReader {
	lines := &lineReader{scanner: bufio.NewScanner(r)}
	lines.scanner.Buffer(make([]byte, 64<<10), row.MaxLine)
	lines.scanner.Split(lines.split)
	return lines
}

func splitAtNUL(data []byte, atEOF bool) (int, []byte, error) {
	if end := bytes.IndexByte(data, 0); end >= 0 {
		return end + 1, data[:end], nil
	}
	if atEOF && len(data) > 0 {
		return 0, nil, errors.New("no NUL ends this name, so the input was cut short or is in lines; have its writer use -z or -print0, or drop -z here")
	}
	return 0, nil, nil
}

func (r *lineReader) split(data []byte, atEOF bool) (int, []byte, error) {
	if r.endInNUL {
		return splitAtNUL(data, atEOF)
	}
	if atEOF && r.scanner.Err() != nil && !bytes.Contains(data, []byte("\n")) {
		return 0, nil, nil // a read failed, and this may be half a line
	}
	if r.lineFeeds {
		advance, text, err := bufio.ScanLines(data, atEOF)
		// CR CR LF is what converting a file twice leaves.
		return advance, bytes.TrimSuffix(text, []byte("\r")), err
	}
	end := bytes.IndexAny(data, "\r\n")
	if end < 0 {
		return bufio.ScanLines(data, atEOF)
	}
	const longestEnding = len("\r\r\n")
	ending := data[end:min(end+longestEnding, len(data))]
	switch rest := bytes.TrimLeft(ending, "\r"); {
	case bytes.HasPrefix(rest, []byte("\n")):
		r.lineFeeds = r.count == 0
		return end + len(ending) - len(rest) + 1, data[:end], nil
	case len(rest) == 0 && len(ending) < longestEnding && !atEOF:
		return 0, nil, nil // a line feed may follow
	}
	return end + 1, data[:end], nil
}

// lookAhead returns the line that comes after i others, without taking it.
func (r *lineReader) lookAhead(i int) (line, bool) {
	for len(r.ahead) <= i {
		if r.failure != nil || !r.scan() {
			r.noteFailure()
			return line{}, false
		}
		r.count++
		// Files joined by cat have a mark wherever one of them began.
		text := bytes.TrimPrefix(r.scanner.Bytes(), []byte(utf8Mark))
		r.ahead = append(r.ahead, line{r.count, bytes.Clone(text)})
	}
	return r.ahead[i], true
}

// arrives reports whether lookAhead(i) can answer before the limit. The lines before
// that one must have been read.
func (r *lineReader) arrives(i int, limit <-chan time.Time) bool {
	if i < len(r.ahead) || r.failure != nil {
		return true
	}
	scanning := make(chan bool, 1)
	r.scanning = scanning
	go func() { scanning <- r.scanner.Scan() }()
	select {
	case found := <-scanning:
		scanning <- found
		return true
	case <-limit:
		return false
	}
}

func (r *lineReader) scan() bool {
	if scanning := r.scanning; scanning != nil {
		r.scanning = nil
		return <-scanning
	}
	return r.scanner.Scan()
}

func (r *lineReader) noteFailure() {
	err := r.scanner.Err()
	if errors.Is(err, bufio.ErrTooLong) {
		err = errLongLine
	}
	if err != nil {
		r.failure = &LineError{Line: r.count + 1, Err: err}
	}
}

func (r *lineReader) peek() (line, bool) { return r.lookAhead(0) }

// next takes a line. When there is none, failure says why: nil at the end.
func (r *lineReader) next() (line, bool) {
	l, ok := r.peek()
	if ok {
		r.ahead = r.ahead[1:]
	}
	return l, ok
}

// each calls take for every line that is not blank.
func (r *lineReader) each(take func(line) error) error {
	for l, ok := r.next(); ok; l, ok = r.next() {
		if len(l.text) == 0 || !r.endInNUL && isBlank(l.text) {
			continue
		}
		if err := take(l); err != nil {
			return l.fail(err)
		}
	}
	return r.failure
}

// isBlank counts the Ctrl-Z with which DOS tools end a file as white space.
func isBlank(text []byte) bool { return len(bytes.Trim(text, " \t\r\x1a")) == 0 }
