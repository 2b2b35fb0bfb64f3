package importer

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"
)

var (
	// jsonStart fits indented JSON too, and not a name such as [id].tsx or {braces}.
	jsonStart   = regexp.MustCompile(`^\s*(\{\s*("|$)|\[\s*(["{\[]|$))`)
	markupStart = regexp.MustCompile(`(?i)^\s*<(!doctype|\?xml|html)`)
	// jsonPiece fits what a failed export leaves, and the start of an array of numbers.
	jsonPiece  = regexp.MustCompile(`^\s*(null|\[\]|\{\}|[\[{].*,)\s*$`)
	quotedLine = regexp.MustCompile(`^\s*".*",?\s*$`)
	gitQuoted  = regexp.MustCompile(`^".*\\([0-3][0-7]{2}|[abtnvfr"\\]).*"$`)
)

// firstLines returns those that may hold a header, without taking them. Unless the input
// is strict it waits only a moment for them, so that a slow pipe is imported as it comes.
func (in Input) firstLines(lines *lineReader) (head []line) {
	if _, ok := skipBlank(lines); !ok {
		return nil
	}
	limit := time.After(batchLinger)
	for i := 0; i < maxTitleRows && (in.Strict || lines.arrives(i, limit)); i++ {
		l, ok := lines.lookAhead(i)
		if !ok {
			break
		}
		if !isBlank(l.text) {
			head = append(head, l)
		}
	}
	return head
}

// parseUnstated reads input whose format neither a flag nor an extension gives.
func (in Input) parseUnstated(lines *lineReader, emit emit) error {
	if in.EndInNUL {
		if first, ok := lines.peek(); ok && isChecksum(first) {
			return in.parseChecksums(lines, emit)
		}
		return in.parseLines(lines, emit, anyLine)
	}
	head := in.firstLines(lines)
	if len(head) == 0 {
		return lines.failure
	}
	first := head[0]
	_, declared := declaredSeparator(first.text)
	switch {
	case isJSON(first.text):
		return in.parseJSONLines(lines, emit)
	case slices.ContainsFunc(head, isChecksum) && in.Columns == (Columns{NoValues: in.Columns.NoValues}):
		return in.parseChecksums(lines, emit)
	case declared, in.Columns != (Columns{}), slices.ContainsFunc(head, isHeader), namesAColumn(first):
		return in.parseTable(lines, CSV, emit)
	case slices.ContainsFunc(head, func(l line) bool { return jsonStart.Match(l.text) }): // below a comment or a code fence
		return in.parseJSONLines(lines, emit)
	}
	if kind, remedy := lookalike(head); kind != "" {
		doubt := fmt.Sprintf("this looks like %s, not a list of names; %s, or pass --format lines", kind, remedy)
		if in.Strict {
			return first.fail(errors.New(doubt))
		}
		in.note(fmt.Sprintf("line %d: taking each line as a name, though %s", first.number, doubt))
	} else if isHeading("name")(string(first.text)) {
		in.note(fmt.Sprintf("line %d: taking %q as a name; if it is a heading, pass --format csv", first.number, first.text))
	}
	return in.parseLines(lines, emit, func(l line) error {
		if l.number < first.number+maxTitleRows && isHeader(l) {
			return errors.New("a table's header, which came after the lines above were taken as names; withdraw those, and pass --format csv")
		}
		if gitQuoted.Match(l.text) {
			return errors.New("a name in git's quotes and escapes; pass -z to both commands, as in `git ls-files -z | skipgraph import - -z`, or to keep it so pass --format lines")
		}
		return nil
	})
}

func isJSON(text []byte) bool {
	return jsonStart.Match(text) || bytes.IndexAny(bytes.TrimSpace(text), "[{") == 0 && json.Valid(text)
}

func isHeader(l line) bool { return Columns{}.match(l, separators(CSV)).complete() }

// namesAColumn reports a line with the heading "name" among others.
func namesAColumn(l line) bool { return len(Columns{}.match(l, separators(CSV)).headings) > 1 }

// lookalike says what else than names the lines seem to be, if anything.
func lookalike(head []line) (kind, remedy string) {
	if markupStart.Match(head[0].text) {
		return "HTML or XML", "check what wrote it"
	}
	if isHeading("value")(string(head[0].text)) {
		return "a table with no names", `give it a column "name"`
	}
	if slices.ContainsFunc(head, func(l line) bool { return jsonPiece.Match(l.text) }) {
		return "JSON", "check what wrote it"
	}
	if slices.ContainsFunc(head, namesAColumn) {
		return "a table below a title", "pass --format csv"
	}
	for _, separator := range separators(TSV) {
		if separates(separator, head) {
			format := cmp.Or(map[byte]Format{'\t': TSV}[separator], CSV)
			return "a table", fmt.Sprintf("pass --format %s with --no-header or --name-column", format)
		}
	}
	if slices.ContainsFunc(head, func(l line) bool { return quotedLine.Match(l.text) && !gitQuoted.Match(l.text) }) {
		return "text in quotes", "have its writer leave those out, or pass --format csv"
	}
	return "", ""
}

// separates reports whether the first two lines have a separator, or most do. A title, a
// short row or a line break in a cell makes a line without.
func separates(separator byte, head []line) bool {
	count := 0
	for i, l := range head {
		if bytes.IndexByte(l.text, separator) >= 0 {
			count++
		}
		if i == 1 && count == 2 {
			return true
		}
	}
	return 2*count > len(head)
}
