package row

import (
	"bytes"
	"encoding/json"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

var hostileTexts = []string{
	"plain", "", "a\tb\nc\r", `back\slash "quoted"`, "\x1b[2J\x1b]0;title\a", "\x7f\u009b31m", "\x9b31m",
	"gnp.\u202eexe", "\u2028", "\x00", "\xff\xfe", "\ufffd", "é e\u0301 日本 🙂",
}

func TestForms(t *testing.T) {
	expires := time.Date(2030, 1, 31, 12, 0, 0, 0, time.UTC)
	for _, c := range []struct {
		row         Row
		json, plain string
	}{
		{Row{Name: "a", Value: []byte("007"), Publisher: "P", Seq: 1 << 60, Expires: expires},
			`{"name":"a","value":"007","publisher":"P","seq":"1152921504606846976","expires":"2030-01-31T12:00:00Z"}`, "a\t007"},
		{Row{Name: "\xff", Value: []byte{0xfe}}, `{"name_base64":"/w==","value_base64":"/g=="}`, `\xff` + "\t" + `\xfe`},
		{Row{Name: "\x1b[2J\t\u009b", NameOnly: true}, `{"name":"\u001b[2J\t\u009b"}`, `\x1b[2J\t\u009b`},
		{Row{Name: "日本/", Folder: true}, `{"name":"日本/","folder":true}`, "日本/"},
	} {
		if got := string(c.row.AppendJSON(nil)); got != c.json {
			t.Errorf("JSON is %s, want %s", got, c.json)
		}
		if got := string(c.row.AppendPlain(nil)); got != c.plain {
			t.Errorf("plain form is %q, want %q", got, c.plain)
		}
	}
}

func TestParseRefusesWhatItWouldAlter(t *testing.T) {
	for object, cause := range map[string]string{
		`{"name":"\ud83d"}`:                 "surrogate",
		`{"name":"\ude42\ud83d"}`:           "surrogate",
		"{\"name\":\"\xff\"}":               "not UTF-8",
		`{"name":"a","name_base64":"YQ=="}`: "keep one",
		`{"name_base64":"!"}`:               "base64",
		`{"name":"a","expires":"tomorrow"}`: "not a time",
		`{"value":"a"}`:                     `no "name"`,
		`"a"`:                               "not an object",
		`{"name":"a"`:                       "not one whole JSON object",
	} {
		if _, err := Parse([]byte(object)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("Parse(%q) = %v, want an error about %q", object, err, cause)
		}
	}
	if r, err := Parse([]byte(`{"name":"\\ud83d \ud83d\ude42"}`)); err != nil || r.Name != `\ud83d 🙂` {
		t.Errorf("a whole pair gave %q, %v", r.Name, err)
	}
}

// Every byte survives both forms, and neither holds a control character.
func FuzzRoundTrip(f *testing.F) {
	for _, text := range hostileTexts {
		f.Add(text, []byte(text))
	}
	f.Fuzz(func(t *testing.T, name string, value []byte) {
		object := Row{Name: name, Value: value}.AppendJSON(nil)
		back, err := Parse(object)
		if err != nil || back.Name != name || !bytes.Equal(back.Value, value) || !json.Valid(object) {
			t.Fatalf("%s was read as %q, %q, %v", object, back.Name, back.Value, err)
		}
		escaped := Escape(name)
		if back, err := strconv.Unquote(`"` + strings.ReplaceAll(escaped, `"`, `\"`) + `"`); err != nil || back != name {
			t.Fatalf("%q was escaped as %s, which reads as %q, %v", name, escaped, back, err)
		}
		defused := strings.NewReplacer("\n", "", "\t", "").Replace(Defuse(name))
		for _, printed := range []string{string(object), escaped, defused} {
			if !utf8.ValidString(printed) || strings.ContainsFunc(printed, isControl) {
				t.Fatalf("%q could drive a terminal", printed)
			}
		}
	})
}

// Whatever is accepted means the same when written and read again.
func FuzzParse(f *testing.F) {
	f.Add([]byte(`{"name":"a\ud83d\ude42","value":{"size":1},"publisher":"P","seq":"7","expires":"2030-01-31T12:00:00+01:00"}`))
	f.Add([]byte(`{"name_base64":"/w==","value_base64":""}`))
	f.Fuzz(func(t *testing.T, object []byte) {
		first, err := Parse(object)
		if err != nil || first.Folder {
			return
		}
		first.Expires = time.Time{} // in UTC, the year 9999 may be over
		second, err := Parse(first.AppendJSON(nil))
		if err != nil || second.Name != first.Name || !bytes.Equal(second.Value, first.Value) {
			t.Fatalf("%+v became %+v, %v", first, second, err)
		}
	})
}
