// Package row writes a record as one line of text, and reads it back.
//
// There are two forms. The JSON form keeps every byte, and is what the HTTP
// API, `list --json` and `import` exchange. The plain form is for terminals.
// Neither ever holds a character that a terminal would act on.
package row

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

// MaxLine bounds a line of input. The longest name and value, with every byte
// escaped, take under 400 KiB.
const MaxLine = 1 << 20

// ExportFormat is in the first line of an export, and tells it from a listing.
const ExportFormat = "skipgraph-export/1"

// ErrNoName is returned by Parse for an object that names no record.
var ErrNoName = errors.New(`no "name" or "name_base64"`)

// Row is a record, or a folder in a listing with a delimiter.
type Row struct {
	Name      string
	Value     []byte
	Publisher string
	Seq       uint64
	Expires   time.Time // zero: never
	Folder    bool
	NameOnly  bool // the value was not asked for
	Proof     []byte
	// PageBreak marks a row beside which a limit or a cursor has cut its listing. It is on a row,
	// and no line of its own, since programs take each line of a page for a record.
	PageBreak bool
	// TTL is only read, from a row that says how long it is to last in place of until when.
	TTL time.Duration
}

// CheckExpiry refuses a time that a write cannot carry, since it is given a lifetime as a [time.Duration].
func (r Row) CheckExpiry() error {
	if time.Until(r.Expires) == math.MaxInt64 {
		return fmt.Errorf(`"expires" is in the year %d, over 292 years ahead; leave it out for a record that never expires`, r.Expires.Year())
	}
	return nil
}

// AppendJSON appends r as a JSON object.
func (r Row) AppendJSON(dst []byte) []byte {
	return append(r.AppendFields(append(dst, '{')), '}')
}

// AppendFields appends the members of r's JSON object, without the braces.
func (r Row) AppendFields(dst []byte) []byte {
	dst = AppendBytesField(dst, "name", r.Name)
	if r.Folder {
		return append(dst, `,"folder":true`...)
	}
	if !r.NameOnly {
		dst = AppendBytesField(append(dst, ','), "value", string(r.Value))
	}
	if r.Publisher != "" {
		dst = appendQuoted(append(dst, `,"publisher":`...), r.Publisher)
		// A string, because JavaScript's numbers end at 53 bits.
		dst = append(strconv.AppendUint(append(dst, `,"seq":"`...), r.Seq, 10), '"')
	}
	if !r.Expires.IsZero() {
		dst = append(r.Expires.UTC().AppendFormat(append(dst, `,"expires":"`...), time.RFC3339Nano), '"')
	}
	if len(r.Proof) > 0 {
		dst = append(base64.StdEncoding.AppendEncode(append(dst, `,"proof":"`...), r.Proof), '"')
	}
	if r.PageBreak {
		dst = append(dst, `,"page_break":true`...)
	}
	return dst
}

// MarshalJSON implements json.Marshaler.
func (r Row) MarshalJSON() ([]byte, error) { return r.AppendJSON(nil), nil }

// UnmarshalJSON implements json.Unmarshaler.
func (r *Row) UnmarshalJSON(object []byte) (err error) {
	*r, err = Parse(object)
	return err
}

// AppendBytesField appends "key":"s", or "key_base64":"…" if s is not UTF-8.
func AppendBytesField(dst []byte, key, s string) []byte {
	dst = append(append(dst, '"'), key...)
	if utf8.ValidString(s) {
		return appendQuoted(append(dst, `":`...), s)
	}
	dst = append(dst, `_base64":"`...)
	return append(base64.StdEncoding.AppendEncode(dst, []byte(s)), '"')
}

// appendQuoted differs from encoding/json in also escaping DEL, the C1
// controls and the marks that reorder text.
func appendQuoted(dst []byte, s string) []byte {
	dst = append(dst, '"')
	plain := 0
	for plain < len(s) && s[plain] >= ' ' && s[plain] <= '~' && s[plain] != '"' && s[plain] != '\\' {
		plain++
	}
	dst = append(dst, s[:plain]...)
	for _, c := range s[plain:] {
		switch c {
		case '"', '\\':
			dst = append(dst, '\\', byte(c))
		case '\n':
			dst = append(dst, `\n`...)
		case '\t':
			dst = append(dst, `\t`...)
		default:
			dst = appendJSONRune(dst, c)
		}
	}
	return append(dst, '"')
}

// DefuseJSON escapes, in compact JSON, the control characters that encoding/json
// lets through. The meaning stays the same.
func DefuseJSON(text string) []byte {
	var safe []byte
	for _, c := range text {
		safe = appendJSONRune(safe, c)
	}
	return safe
}

func appendJSONRune(dst []byte, c rune) []byte {
	if isControl(c) {
		return fmt.Appendf(dst, `\u%04x`, c)
	}
	return utf8.AppendRune(dst, c)
}

// Parse reads a JSON object as AppendJSON writes it. A value that is not a
// string, such as 7.50 or {"a":1}, is kept as the text that it was written in.
func Parse(object []byte) (Row, error) {
	var fields struct {
		Name        json.RawMessage `json:"name"`
		NameBase64  *string         `json:"name_base64"`
		Value       json.RawMessage `json:"value"`
		ValueBase64 *string         `json:"value_base64"`
		Publisher   string          `json:"publisher"`
		Seq         json.Number     `json:"seq"`
		Expires     *string         `json:"expires"`
		Folder      bool            `json:"folder"`
		Proof       string          `json:"proof"`
		TTL         string          `json:"ttl"`
		PageBreak   bool            `json:"page_break"`
	}
	if !utf8.Valid(object) {
		return Row{}, errors.New(`not UTF-8; other bytes go in "name_base64" or "value_base64"`)
	}
	if err := json.Unmarshal(object, &fields); err != nil {
		return Row{}, explainJSON(err)
	}
	name, err := parseBytes("name", fields.Name, fields.NameBase64)
	if err != nil {
		return Row{}, err
	}
	if name == nil {
		return Row{}, ErrNoName
	}
	r := Row{Name: string(name), Publisher: fields.Publisher, Folder: fields.Folder, PageBreak: fields.PageBreak}
	if r.Value, err = parseBytes("value", fields.Value, fields.ValueBase64); err != nil {
		return Row{}, err
	}
	r.NameOnly = r.Value == nil
	if fields.Seq != "" {
		if r.Seq, err = strconv.ParseUint(string(fields.Seq), 10, 64); err != nil {
			return Row{}, fmt.Errorf(`"seq" is %.40q, not a whole number`, fields.Seq)
		}
	}
	if fields.Expires != nil && *fields.Expires != "" {
		if r.Expires, err = parseTime(*fields.Expires); err != nil {
			return Row{}, fmt.Errorf(`"expires" is %.40q, not a time with its zone, such as 2030-01-31T12:00:00Z`, *fields.Expires)
		}
	}
	if fields.Proof != "" {
		if r.Proof, err = base64.StdEncoding.Strict().DecodeString(fields.Proof); err != nil {
			return Row{}, fmt.Errorf(`"proof": %w`, err)
		}
	}
	if fields.TTL != "" {
		if r.TTL, err = time.ParseDuration(fields.TTL); err != nil || r.TTL < 0 {
			return Row{}, fmt.Errorf(`"ttl" is %.40q, not a duration such as 90s or 24h`, fields.TTL)
		}
	}
	if r.TTL > 0 && !r.Expires.IsZero() {
		return Row{}, errors.New(`both "ttl" and "expires"; keep one`)
	}
	return r, nil
}

// parseTime reads RFC 3339 with the space and the lower case that it permits, and with
// an offset as date(1) and SQL write it.
func parseTime(text string) (t time.Time, err error) {
	text = strings.Replace(strings.ToUpper(text), " ", "T", 1)
	for _, zone := range []string{"Z07:00", "Z0700", "Z07"} {
		if t, err = time.Parse("2006-01-02T15:04:05"+zone, text); err == nil {
			break
		}
	}
	return t, err
}

// parseBytes returns nil only if the field is absent in both spellings.
func parseBytes(key string, plain json.RawMessage, encoded *string) ([]byte, error) {
	absent := plain == nil || string(plain) == "null"
	switch {
	case encoded != nil && !absent:
		return nil, fmt.Errorf(`both "%s" and "%[1]s_base64"; keep one`, key)
	case encoded != nil:
		decoded, err := base64.StdEncoding.DecodeString(*encoded)
		if err != nil {
			return nil, fmt.Errorf(`"%s_base64": %w`, key, err)
		}
		return decoded, nil
	case absent:
		return nil, nil
	case plain[0] != '"':
		return plain, nil
	case bytes.IndexByte(plain, '\\') < 0:
		return plain[1 : len(plain)-1], nil
	}
	// encoding/json would silently turn a lone surrogate into U+FFFD. It has checked the
	// rest of the string, so nothing else can be wrong here.
	text, err := jsontext.AppendUnquote(nil, plain)
	if err != nil {
		return nil, fmt.Errorf(`"%s" has half of a UTF-16 surrogate pair; other bytes go in "%[1]s_base64"`, key)
	}
	return text, nil
}

func explainJSON(err error) error {
	mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err)
	switch {
	case !ok:
		return fmt.Errorf("not one whole JSON object: %w", err)
	case mismatch.Field == "":
		return fmt.Errorf(`a JSON %s, not an object such as {"name":"a","value":"b"}`, mismatch.Value)
	}
	return fmt.Errorf("%q cannot be a JSON %s", mismatch.Field, mismatch.Value)
}
