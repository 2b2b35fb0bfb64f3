package importer

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// maxTitleRows bounds the search for a table's header.
const maxTitleRows = 32

// Columns says where a table or a JSON object keeps its names and values.
type Columns struct {
	Name     string // heading of the names; default "name"
	Value    string // heading of the values; default "value"
	NoValues bool   // publish the names alone
	NoHeader bool   // every row is a record, and Name and Value are numbers, from 1
}

func (c Columns) nameHeading() string  { return cmp.Or(c.Name, "name") }
func (c Columns) valueHeading() string { return cmp.Or(c.Value, "value") }

// header is a table's layout.
type header struct {
	dialect
	line        line
	headings    []string // nil if the table has no header
	name, value int      // columns, or -1
	width       int      // the cells that a row may have if there is no header; 0 is any number
}

func (h header) complete() bool { return h.name >= 0 && h.value >= 0 }

// separators lists the candidates, the likeliest first.
func separators(format Format) []byte {
	if format == TSV {
		return []byte("\t,;|")
	}
	return []byte(",;\t|")
}

// declaredSeparator reads Excel's "sep=;" line.
func declaredSeparator(text []byte) (byte, bool) {
	rest, ok := bytes.CutPrefix(bytes.ToLower(bytes.Trim(text, `"`)), []byte("sep="))
	if !ok || len(rest) == 0 || len(bytes.Trim(rest[1:], ",;\t \"")) > 0 {
		return 0, false
	}
	return rest[0], true
}

// match reads l as a header, with the separator that makes most sense of it.
func (c Columns) match(l line, candidates []byte) header {
	best := header{name: -1, value: -1}
	for _, separator := range candidates {
		h := header{dialect: dialect{separator: separator}, line: l}
		followed := bytes.Count(l.text, []byte{separator, ' '})
		h.padded = followed > 0 && followed == bytes.Count(l.text, []byte{separator})
		h.headings, _ = h.cells(l.text, noMoreLines)
		h.name = slices.IndexFunc(h.headings, isHeading(c.nameHeading()))
		h.value = slices.IndexFunc(h.headings, isHeading(c.valueHeading()))
		if h.complete() {
			return h
		}
		if h.name >= 0 && len(h.headings) > len(best.headings) {
			best = h
		}
	}
	return best
}

func isHeading(want string) func(string) bool {
	return func(cell string) bool { return strings.EqualFold(strings.TrimSpace(cell), want) }
}

// readHeader takes the lines up to and including the header. It returns false
// if the input holds nothing.
func (in Input) readHeader(lines *lineReader, format Format) (header, bool, error) {
	first, ok := skipBlank(lines)
	if !ok {
		return header{}, false, lines.failure
	}
	candidates := separators(format)
	if separator, ok := declaredSeparator(first.text); ok {
		candidates = []byte{separator}
		lines.next()
		if first, ok = skipBlank(lines); !ok {
			return header{}, false, lines.failure
		}
	}
	if in.Columns.NoHeader {
		h, err := in.positional(lines, candidates)
		return h, err == nil, err
	}
	h := in.Columns.findHeader(lines, candidates)
	// A number further down is likelier to be a cell than a heading.
	if _, numbered := columnNumber(in.Columns.Name); numbered && h.line.number != first.number {
		return h, false, first.fail(fmt.Errorf("no column is headed %q; if the first row is a record pass --no-header, and otherwise give the column's heading", in.Columns.Name))
	}
	if h.name < 0 {
		return h, false, cmp.Or(lines.failure, first.fail(fmt.Errorf(
			"found no header with a column %q, only %.60q; name the columns with --name-column and --value-column, or pass --no-header",
			in.Columns.nameHeading(), first.text)))
	}
	if err := in.settleColumns(&h); err != nil {
		return h, false, h.line.fail(err)
	}
	if h.line.number > first.number {
		in.note(fmt.Sprintf("the header is on line %d; passed over the lines above it", h.line.number))
	}
	for l, _ := lines.next(); l.number < h.line.number; {
		l, _ = lines.next()
	}
	return h, true, nil
}

func skipBlank(lines *lineReader) (line, bool) {
	l, ok := lines.peek()
	for ok && isBlank(l.text) {
		lines.next()
		l, ok = lines.peek()
	}
	return l, ok
}

// findHeader prefers a row with both headings to an earlier one with only
// "name", which may be a title.
func (c Columns) findHeader(lines *lineReader, candidates []byte) header {
	best := header{name: -1, value: -1}
	for i := range maxTitleRows {
		l, ok := lines.lookAhead(i)
		if !ok {
			break
		}
		h := c.match(l, candidates)
		if h.complete() {
			return h
		}
		if best.name < 0 {
			best = h
		}
	}
	return best
}

// settleColumns refuses a header that leaves in doubt what to publish.
func (in Input) settleColumns(h *header) error {
	c := in.Columns
	if c.NoValues {
		h.value = -1
	}
	var others []string
	for i, heading := range h.headings {
		switch {
		case i == h.name || i == h.value || strings.TrimSpace(heading) == "":
		case isHeading(c.nameHeading())(heading), h.value >= 0 && isHeading(c.valueHeading())(heading):
			return fmt.Errorf("two columns are headed %q; rename one", heading)
		default:
			others = append(others, heading)
		}
	}
	switch {
	case c.NoValues:
	case h.value < 0 && len(others) > 0:
		return fmt.Errorf("no column %q among %s; choose one with --value-column, or pass --names-only", c.valueHeading(), quoteAll(others))
	case h.value < 0 && c.Value != "":
		return errors.New("no column for --value-column: the header has only the names")
	case len(others) > 0:
		in.note("ignoring the columns " + quoteAll(others))
	}
	return nil
}
