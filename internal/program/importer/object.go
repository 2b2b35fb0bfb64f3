package importer

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

var errOnePage = errors.New("this is only one page of a listing, so nothing is withdrawn; list again with no --limit or --cursor, or import it without --sync")

// object is the members of a JSON object, in order.
type object []row.Member

// find returns the member with that key, or else one whose key differs only in case.
func (o object) find(key string) (row.Member, bool) {
	var found row.Member
	for _, m := range o {
		if m.Key == key || found.Key != key && strings.EqualFold(m.Key, key) {
			found = m
		}
	}
	return found, found.Value != nil
}

func (o object) hasAny(keys ...string) bool {
	return slices.ContainsFunc(o, func(m row.Member) bool { return isAmong(m.Key, keys) })
}

func isAmong(key string, keys []string) bool {
	return slices.ContainsFunc(keys, func(other string) bool { return strings.EqualFold(key, other) })
}

func (o object) isNamed() bool { return o.hasAny("name", "name_base64") }

// isOurs reports a record, or another line that this program writes among records.
func (o object) isOurs() bool {
	format, _ := o.find("format")
	return o.isNamed() || o.hasAny("cursor") && o.hasAny("missing") || string(format.Value) == `"`+row.ExportFormat+`"`
}

// recordReader turns JSON objects into records.
type recordReader struct {
	in        Input
	emit      emit
	noted     map[string]bool
	noteDoubt func(line, string)
}

func (in Input) newRecordReader(emit emit) *recordReader {
	return &recordReader{in: in, emit: emit, noted: map[string]bool{}, noteDoubt: in.doubter()}
}

// parseJSONLines reads what `list --json` and GET /v1/records write.
func (in Input) parseJSONLines(lines *lineReader, emit emit) error {
	records := in.newRecordReader(emit)
	return lines.each(func(l line) error { return records.take(l, ".") })
}

// take reads one object. at is the jq path that leads to it, for advice.
func (rr *recordReader) take(l line, at string) error {
	members, columns := object(row.Members(l.text)), rr.in.Columns
	text, known := l.text, row.Fields
	if filter := dumpFilter(members); filter != "" && columns.Value == "" && !columns.NoValues {
		return convertWith("a dump of Consul or etcd, which has base64 in it", at+" | "+filter)
	}
	if columns.picksFields() && json.Valid(text) {
		var err error
		if text, known, err = columns.pick(members); err != nil {
			return err
		}
	}
	r, err := row.Parse(text)
	switch {
	case errors.Is(err, row.ErrNoName):
		return rr.checkTrailer(l.text, members)
	case err != nil:
		return err
	case r.Folder:
		return errors.New("a folder, not a record; list without --delimiter")
	case r.PageBreak && rr.in.Strict:
		return errOnePage
	}
	if !columns.NoValues {
		rr.noteIgnoredKeys(l.number, row.Keys(members), known)
	}
	if utf8.ValidString(r.Name) && !strings.Contains(r.Name, "\t") { // in JSON those two are no sign of another format
		rr.noteDoubt(l, r.Name)
	}
	return rr.emit(r)
}

func (c Columns) picksFields() bool { return c.Name != "" || c.Value != "" || c.NoValues }

// pick writes the chosen fields as an object that row.Parse reads, and returns the keys that it went by.
func (c Columns) pick(members object) (text []byte, known []string, err error) {
	from := map[string]string{"name": c.nameHeading(), "expires": "expires", "ttl": "ttl"}
	if members.hasAny("publisher") { // as in a listing. In other JSON the field may mean anything
		from["page_break"] = "page_break"
	}
	if c.Name == "" {
		from["name_base64"], from["folder"] = "name_base64", "folder"
	}
	switch {
	case c.NoValues:
	case c.Value == "":
		from["value"], from["value_base64"] = "value", "value_base64"
	case members.hasAny(c.Value), !members.hasAny(c.nameHeading(), "name_base64"): // with no name it may be a trailer
		from["value"] = c.Value
	default:
		return nil, nil, fmt.Errorf("no field %q among %s; correct --value-column, or give this record that field, perhaps as null", c.Value, quoteAll(row.Keys(members)))
	}
	text = []byte("{")
	for field, key := range from {
		if m, ok := members.find(key); ok {
			text, known = fmt.Appendf(text, "%q:%s,", field, m.Value), append(known, key)
		}
	}
	return append(text, `"":0}`...), known, nil // a member that Parse passes over takes the last comma
}

// checkTrailer accepts the line that ends a listing, unless it says that records are missing.
func (rr *recordReader) checkTrailer(text []byte, members object) error {
	var trailer struct {
		Format  string
		Cursor  *string
		Missing *[]string
		Partial bool
		Error   string
	}
	switch err := json.Unmarshal(text, &trailer); {
	case trailer.Format == row.ExportFormat:
		return errors.New("this is an export; import it with --signed")
	case err != nil || trailer.Missing == nil:
		return noName(rr.in.Columns.nameHeading(), members)
	case len(*trailer.Missing) > 0 || trailer.Partial || trailer.Error != "":
		return errors.New("the listing says that it is incomplete; list again")
	case trailer.Cursor != nil && rr.in.Strict:
		return errOnePage
	}
	return nil
}

func noName(field string, members object) error {
	if len(members) == 0 || members.hasAny(field) {
		return fmt.Errorf("the record has no %q; give it one, or remove it", field)
	}
	return fmt.Errorf("no field %q among %s; choose the names with --name-column, and the values with --value-column", field, quoteAll(row.Keys(members)))
}

// maxNotedKeys bounds the notes, and their memory, where each line has keys of its own.
const maxNotedKeys = 100

// noteIgnoredKeys names each key whose value is passed over, on the first line that has it.
func (rr *recordReader) noteIgnoredKeys(number int, keys, known []string) {
	var ignored []string
	for i, key := range keys {
		switch {
		case rr.noted[key] || len(rr.noted) == maxNotedKeys:
		case !isAmong(key, known):
			rr.noted[key], ignored = true, append(ignored, key)
		case isAmong(key, keys[i+1:]):
			rr.noted[key] = true
			rr.in.note(fmt.Sprintf("line %d: %q is given twice, and the last counts", number, key))
		}
	}
	if len(ignored) > 0 {
		rr.in.note(fmt.Sprintf("line %d: ignoring %s", number, quoteAll(ignored)))
	}
}
