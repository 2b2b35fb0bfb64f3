package importer

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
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
			return errors.New("a NUL byte, so this is not a list of lines; binary names need JSON Lines")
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

// parseJSONLines reads what `list --json` and GET /v1/records write.
func (in Input) parseJSONLines(lines *lineReader, emit emit) error {
	noted := map[string]bool{}
	return lines.each(func(l line) error {
		if bytes.HasPrefix(bytes.TrimSpace(l.text), []byte("[")) {
			return errors.New("a JSON array, not one object a line; convert it with: jq -rc '.[]', or if this is a name, pass --format lines")
		}
		if string(bytes.TrimSpace(l.text)) == "{" {
			return errors.New("indented JSON, not one object a line; convert it with: jq -c '.'")
		}
		r, err := row.Parse(l.text)
		if errors.Is(err, row.ErrNoName) {
			return in.checkTrailer(l.text)
		}
		if err != nil {
			return err
		}
		if r.Folder {
			return errors.New("a folder, not a record; list without --delimiter")
		}
		in.noteIgnoredKeys(l, noted)
		return emit(r)
	})
}

// checkTrailer accepts the line that ends a listing, unless it says that records are missing.
func (in Input) checkTrailer(object []byte) error {
	var trailer struct {
		Format  string
		Cursor  *string
		Missing *[]string
		Partial bool
		Error   string
	}
	switch err := json.Unmarshal(object, &trailer); {
	case trailer.Format == row.ExportFormat:
		return errors.New("this is an export; import it with --signed")
	case err != nil || trailer.Missing == nil:
		return row.ErrNoName
	case len(*trailer.Missing) > 0 || trailer.Partial || trailer.Error != "":
		return errors.New("the listing says that it is incomplete; list again")
	case trailer.Cursor != nil && in.Strict:
		return errors.New("the listing has a further page, so nothing is withdrawn; list again with no limit")
	}
	return nil
}

// maxNotedKeys bounds the notes, and their memory, where each line has keys of its own.
const maxNotedKeys = 100

// noteIgnoredKeys names each key whose value is passed over, on the first line that has it.
func (in Input) noteIgnoredKeys(l line, noted map[string]bool) {
	var ignored []string
	keys := row.Keys(l.text)
	for i, key := range keys {
		same := func(other string) bool { return strings.EqualFold(key, other) }
		switch {
		case noted[key] || len(noted) == maxNotedKeys:
		case !slices.ContainsFunc(row.Fields, same):
			noted[key], ignored = true, append(ignored, key)
		case slices.ContainsFunc(keys[i+1:], same):
			noted[key] = true
			in.note(fmt.Sprintf("line %d: %q is given twice, and the last counts", l.number, key))
		}
	}
	if len(ignored) > 0 {
		in.note(fmt.Sprintf("line %d: ignoring %s", l.number, quoteAll(ignored)))
	}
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
