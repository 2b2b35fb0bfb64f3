package importer

import (
	"bytes"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

// parseLines takes each line that passes check as a name, byte for byte.
func (in Input) parseLines(lines *lineReader, emit emit, check func(line) error) error {
	noteDoubt := in.doubter()
	return lines.each(func(l line) error {
		if bytes.IndexByte(l.text, 0) >= 0 {
			return errNUL
		}
		if err := check(l); err != nil {
			return err
		}
		name := string(l.text)
		noteDoubt(l, name)
		return emit(row.Row{Name: name})
	})
}

// doubter returns a function that warns of names that look like mistakes, once for
// each kind of mistake. It never changes a name.
func (in Input) doubter() func(l line, name string) {
	noted := map[string]bool{}
	return func(l line, name string) {
		if doubt := doubtAbout(name); doubt != "" && !noted[doubt] {
			noted[doubt] = true
			in.note(fmt.Sprintf("line %d: the name %s", l.number, doubt))
		}
	}
}

func doubtAbout(name string) string {
	switch {
	case strings.Contains(name, "\t"):
		return "has a tab, which is kept; for names with values use --format tsv"
	case !utf8.ValidString(name):
		return "is not UTF-8, and is kept as it is; to convert it use --encoding"
	case strings.TrimSpace(name) != name:
		return "begins or ends with a space, which is kept"
	case strings.ContainsFunc(name, unicode.IsControl):
		return "has a control character, which is kept"
	}
	return ""
}

// quoteAll lists the first few words, shortened, for a message.
func quoteAll(words []string) string {
	const most = 8
	var quoted []string
	for _, word := range words[:min(len(words), most)] {
		quoted = append(quoted, fmt.Sprintf("%.40q", word))
	}
	if len(words) > most {
		quoted = append(quoted, "…")
	}
	return strings.Join(quoted, ", ")
}
