package importer

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/protocol"
)

// readAll returns each record as "name=value".
func readAll(source Source) (records []string, err error) {
	for r, err := range source {
		if err != nil {
			return records, err
		}
		records = append(records, r.Name+"="+string(r.Value))
	}
	return records, nil
}

func encode(e encoding.Encoding, text string) string {
	encoded, err := e.NewEncoder().String(text)
	if err != nil {
		panic(err)
	}
	return encoded
}

const cleanTable = "name,value\nagent,007\n\"a,b;c\",\"two\nlines\"\ncafé,\"5\"\" disk\"\nempty,\n"

var cleanRecords = []string{"agent=007", "a,b;c=two\nlines", `café=5" disk`, "empty="}

const tabbedTable = "name\tvalue\nagent\t007\na,b;c\t\"two\nlines\"\ncafé\t5\" disk\nempty\t\n"

var savedTables = map[string]struct {
	in   Input
	text string
}{
	"clean":               {Input{Format: CSV}, cleanTable},
	"format unstated":     {Input{}, cleanTable},
	"UTF-8 mark":          {Input{Format: CSV}, utf8Mark + cleanTable},
	"UTF-16 LE":           {Input{Format: CSV}, encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), cleanTable)},
	"UTF-16 BE":           {Input{Format: CSV}, encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM), cleanTable)},
	"UTF-16 unmarked":     {Input{Format: CSV, Encoding: "utf-16le"}, encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), cleanTable)},
	"mark against flag":   {Input{Format: CSV, Encoding: "windows-1252"}, utf8Mark + cleanTable},
	"Windows-1252":        {Input{Format: CSV, Encoding: "windows-1252"}, encode(charmap.Windows1252, cleanTable)},
	"CRLF":                {Input{Format: CSV}, strings.ReplaceAll(cleanTable, "\n", "\r\n")},
	"CR":                  {Input{Format: CSV}, strings.ReplaceAll(cleanTable, "\n", "\r")},
	"CR CR LF":            {Input{Format: CSV}, strings.ReplaceAll(cleanTable, "\n", "\r\r\n")},
	"no last line break":  {Input{Format: CSV}, strings.TrimSuffix(cleanTable, "\n")},
	"Ctrl-Z":              {Input{Format: CSV}, cleanTable + "\x1a"},
	"title rows":          {Input{Format: CSV}, "Name\n\"Stock; March, 2026\",\n\n" + cleanTable},
	"empty rows":          {Input{Format: CSV}, "\n,\n" + cleanTable + ",\n\n , \n\"\",\"\"\n"},
	"joined files":        {Input{Format: CSV}, strings.Replace(cleanTable, "café", utf8Mark+"name,value\ncafé", 1)},
	"no header":           {Input{Format: CSV, Columns: Columns{NoHeader: true}}, strings.TrimPrefix(cleanTable, "name,value\n")},
	"other headings":      {Input{Format: CSV, Columns: Columns{Name: "path", Value: "cid"}}, strings.Replace(cleanTable, "name,value", "Path,CID", 1)},
	"tabs":                {Input{Format: TSV}, tabbedTable},
	"Excel Unicode text":  {Input{}, encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), strings.ReplaceAll(tabbedTable, "\n", "\r\n"))},
	"semicolons":          {Input{Format: CSV}, "name;value\nagent;007\n\"a,b;c\";\"two\nlines\"\ncafé;\"5\"\" disk\"\nempty;\n"},
	"sep= line":           {Input{Format: CSV}, "sep=:\nname:value\nagent:007\na,b;c:\"two\nlines\"\ncafé:5\" disk\nempty:\n"},
	"spaces after commas": {Input{Format: CSV}, "name, value\nagent, 007\n\"a,b;c\", \"two\nlines\"\ncafé, 5\" disk\nempty, \n"},
	"columns reordered":   {Input{Format: CSV}, ",VALUE ,Notes,\"Name\",\n1,007,x,agent,\n2,\"two\nlines\",,\"a,b;c\",\n3,5\" disk,,café\n4,,,empty,\n"},
}

func TestSavedTablesReadAsTheCleanOne(t *testing.T) {
	for name, c := range savedTables {
		t.Run(name, func(t *testing.T) {
			piped := c.in
			piped.Format = ""
			for _, in := range []Input{c.in, piped} {
				for _, r := range []io.Reader{strings.NewReader(c.text), iotest.OneByteReader(strings.NewReader(c.text))} {
					if got, err := readAll(FromReader(r, in)); err != nil || !slices.Equal(got, cleanRecords) {
						t.Errorf("as %q: got %q, %v; want %q", in.Format, got, err, cleanRecords)
					}
				}
			}
		})
	}
}

func TestUnmarkedUTF16NeedsItsFlag(t *testing.T) {
	for label, order := range map[string]unicode.Endianness{"utf-16le": unicode.LittleEndian, "utf-16be": unicode.BigEndian} {
		text := encode(unicode.UTF16(order, unicode.IgnoreBOM), "café")
		got, err := readAll(FromReader(strings.NewReader(text), Input{}))
		if len(got) > 0 || err == nil || !strings.Contains(err.Error(), "--encoding "+label) {
			t.Errorf("%q gave %q, %v", text, got, err)
		}
		got, err = readAll(FromReader(strings.NewReader(text), Input{Encoding: label}))
		if err != nil || !slices.Equal(got, []string{"café="}) {
			t.Errorf("%q as %s gave %q, %v", text, label, got, err)
		}
	}
}

func TestLinesAndJSONLines(t *testing.T) {
	for _, c := range []struct {
		in   Input
		text string
		want []string
		note string
	}{
		{Input{}, "b\r\n\r\na/../b\r\nname", []string{"b=", "a/../b=", "name="}, ""},
		{Input{Prefix: "p/"}, "a\nb\rc\n", []string{"p/a=", "p/b\rc="}, "line 2: the name has a control character"},
		{Input{}, " a \n", []string{" a ="}, "line 1: the name begins or ends with a space"},
		{Input{}, "a\n\xff\n", []string{"a=", "\xff="}, "line 2: the name is not UTF-8"},
		{Input{}, "a\tb\n", []string{"a\tb="}, "--format tsv"},
		{Input{}, `[{"name":"a\u0000"}]`, []string{"a\x00="}, "line 1: the name has a control character"},
		{Input{}, "{braces}\n", []string{"{braces}="}, ""},
		{Input{Format: Lines}, `{"name":"a"}`, []string{`{"name":"a"}=`}, ""},
		{Input{}, "\n" + `{"name":"a","value":7.50}` + "\n" + `{"name_base64":"/w==","value":{"x": 1}}`, []string{"a=7.50", "\xff" + `={"x": 1}`}, ""},
		{Input{}, `{"name":"a","val":"b"}` + "\n" + `{"cursor":null,"missing":[]}`, []string{"a="}, `ignoring "val"`},
		{Input{}, `{"name":"a"}` + "\n" + `{"name":"b","vaule":"x"}`, []string{"a=", "b="}, `line 2: ignoring "vaule"`},
		{Input{}, `{"name":"a","value":"x","Value":"y"}`, []string{"a=y"}, `"value" is given twice`},
		{Input{Strict: true}, "[id].tsx\nSmith, J\n", []string{"[id].tsx=", "Smith, J="}, ""},
		{Input{}, "a,1\nb,2\n", []string{"a,1=", "b,2="}, "looks like a table"},
		{Input{}, "Name\na\n", []string{"Name=", "a="}, "if it is a heading"},
		{Input{Format: CSV}, "Name\na\nb\n", []string{"a=", "b="}, ""},
		{Input{Format: CSV, Columns: Columns{NoValues: true}}, "size,name\n1,a\n", []string{"a="}, ""},
		{Input{Format: CSV}, "name,value\na ,1\n", []string{"a =1"}, "line 2: the name begins or ends with a space"},
		{Input{Format: CSV}, "name,value\na\x00,1\n", []string{"a\x00=1"}, "line 2: the name has a control character"},
		{Input{Format: CSV}, "", nil, ""},
	} {
		var notes string
		c.in.Note = func(note string) { notes += note }
		got, err := readAll(FromReader(strings.NewReader(c.text), c.in))
		if err != nil || !slices.Equal(got, c.want) || !strings.Contains(notes, c.note) || c.note == "" && notes != "" {
			t.Errorf("%q gave %q, %v and the notes %q; want %q and %q", c.text, got, err, notes, c.want, c.note)
		}
	}
}

var faultyInputs = []struct {
	format      Format
	text, fault string
}{
	{CSV, "a,1\nb,2\n", `line 1: found no header with a column "name"`},
	{CSV, "name,size\na,1\n", `line 1: no column "value" among "size"`},
	{CSV, "name,value,Name\n", `line 1: two columns are headed "Name"`},
	{CSV, "name,value\na,1,5\n", "line 2: more cells than the header's 2"},
	{CSV, "name,value\na,\"1\n2\"\nTotal\n", "line 4: only 1 of the header's 2 cells"},
	{CSV, "name,value\n,1\n", "line 2: the name is empty"},
	{CSV, "name,value\na,\"1\nb,2\n", "line 2: a quote is opened and never closed"},
	{CSV, "name,value\na,\"1\" and 2\n", "line 2: text follows a closing quote"},
	{CSV, "name,value\ncaf\xe9,1\n", "line 2: not UTF-8"},
	{CSV, "PK\x03\x04....", "save the sheet as CSV"},
	{JSONL, "{\"name\":\"a\"}\n\n{\"name\":", "line 3: not one whole JSON object"},
	{"", "// exported today\n" + `{"name":"a"}`, "line 1: not one whole JSON object"},
	{"", "value\n007\n", "line 1: this looks like a table with no names"},
	{"", "name,size\na,1\n", `line 1: no column "value" among "size"`},
	{"", "SKU;Price\na;1\n", "line 1: this looks like a table"},
	{"", "a\t1\n", "--format tsv"},
	{"", "sku,price\n", "looks like a table"},
	{"", "Stock\nsku,price\na,1\n", "looks like a table"},
	{"", "sku,note\na,\"1\n2\n3\n4\"\n", "looks like a table"},
	{"", "Stock\nin\nMarch\nname,price\na,1\n", "looks like a table below a title"},
	{"", "\"name\"\n\"a\"\n", "looks like text in quotes"},
	{"", " \n" + `[{"name":"a"},` + "\n", "not whole JSON"},
	{"", "[1,\n2]\n", "looks like JSON"},
	{"", "null\n", "looks like JSON"},
	{"", "Warning: x\n[]\n", "looks like JSON"},
	{"", "<!DOCTYPE html>\n<title>502</title>\n", "line 1: this looks like HTML"},
	{JSONL, `{"name":"a","expires":"2099-01-02 03:04:05"}`, "with its zone"},
	{JSONL, `{"name":"a/","folder":true}`, "line 1: a folder"},
	{JSONL, `{"format":"skipgraph-export/1","network":"n"}`, "line 1: this is an export; import it with --signed"},
	{JSONL, `{"cursor":null,"missing":["P"]}`, "line 1: the listing says that it is incomplete"},
	{Lines, "a\nbin\x00ary", "line 2: a NUL byte"},
}

func TestFaultsNameTheLineAndTheCause(t *testing.T) {
	for _, c := range faultyInputs {
		synctest.Test(t, func(t *testing.T) {
			for _, r := range []io.Reader{strings.NewReader(c.text), slowPipe{strings.NewReader(c.text)}} {
				if _, err := readAll(FromReader(r, Input{Format: c.format, Strict: true})); err == nil || !strings.Contains(err.Error(), c.fault) {
					t.Errorf("%q from a %T gave %v, want %q", c.text, r, err, c.fault)
				}
			}
		})
	}
}

// slowPipe gives a byte a second, in virtual time.
type slowPipe struct{ io.Reader }

func (s slowPipe) Read(p []byte) (int, error) {
	time.Sleep(time.Second)
	return s.Reader.Read(p[:1])
}

func TestThePrefixCountsTowardsTheLimit(t *testing.T) {
	name := strings.Repeat("n", protocol.MaxName)
	if _, err := readAll(FromReader(strings.NewReader(name), Input{})); err != nil {
		t.Errorf("the longest name: %v", err)
	}
	if _, err := readAll(FromReader(strings.NewReader(name), Input{Prefix: "p"})); !errors.Is(err, protocol.ErrLimit) {
		t.Errorf("one byte more gave %v", err)
	}
}

func TestAFailedReadYieldsNoHalfLine(t *testing.T) {
	broken := errors.New("disk gone")
	got, err := readAll(FromReader(io.MultiReader(strings.NewReader("whole\nhal"), iotest.ErrReader(broken)), Input{}))
	if !errors.Is(err, broken) || !slices.Equal(got, []string{"whole="}) {
		t.Errorf("got %q, %v", got, err)
	}
}

// endless repeats a text, and counts what is taken.
type endless struct {
	text string
	read int
}

func (e *endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = e.text[(e.read+i)%len(e.text)]
	}
	e.read += len(p)
	return len(p), nil
}

func TestEndlessRowsAreRefusedAfterLittleReading(t *testing.T) {
	for _, c := range []struct {
		format      Format
		start, fill string
	}{
		{"", "", "x"}, {Lines, "a\n", "x"}, {JSONL, `{"name":"`, "x"}, {"", `[{"name":"`, "x"}, {CSV, "", "x"}, {TSV, "name\n", "\t"},
		{CSV, "name,value\na,\"", "x\n"}, {CSV, "name,value\na,\"", "\n\",\""},
	} {
		fill := &endless{text: c.fill}
		_, err := readAll(FromReader(io.MultiReader(strings.NewReader(c.start), fill), Input{Format: c.format}))
		if err == nil || !strings.Contains(err.Error(), "1 MiB") || fill.read > 2*row.MaxLine {
			t.Errorf("%q then endless %q: %v, after %d bytes", c.start, c.fill, err, fill.read)
		}
	}
}

// Whatever the input, records are within the limits, and the result does not
// depend on where reads happen to end.
func FuzzFormats(f *testing.F) {
	for _, c := range savedTables {
		f.Add([]byte(c.text), uint8(1))
	}
	for _, c := range faultyInputs {
		f.Add([]byte(c.text), uint8(slices.Index(Formats, c.format)))
	}
	formats := append(slices.Clone(Formats), "")
	f.Fuzz(func(t *testing.T, text []byte, choice uint8) {
		in := Input{Format: formats[int(choice&7)%len(formats)], Columns: Columns{NoHeader: choice&8 != 0, NoValues: choice&16 != 0}}
		for r, err := range FromReader(bytes.NewReader(text), in) {
			if err == nil && errors.Join(protocol.CheckName(r.Name), protocol.CheckValue(r.Value)) != nil {
				t.Fatalf("yielded %q=%q", r.Name, r.Value)
			}
		}
		whole, wholeErr := readAll(FromReader(bytes.NewReader(text), in))
		dripped, drippedErr := readAll(FromReader(iotest.OneByteReader(bytes.NewReader(text)), in))
		if !slices.Equal(whole, dripped) || fmt.Sprint(wholeErr) != fmt.Sprint(drippedErr) {
			t.Fatalf("read whole: %q, %v; byte by byte: %q, %v", whole, wholeErr, dripped, drippedErr)
		}
	})
}

// What encoding/csv writes is read back as it was.
func FuzzTableAgainstEncodingCSV(f *testing.F) {
	f.Add("a,b", "say \"hi\"\n\n twice", uint8(0))
	f.Add(" 007", "\t;|", uint8(2))
	f.Fuzz(func(t *testing.T, name, value string, choice uint8) {
		both := name + " " + value
		if !isFilled(name) || strings.ContainsAny(both, "\r\ufeff") || strings.ToValidUTF8(both, "") != both ||
			len(both) > protocol.MaxName || both == "name value" || isBlank([]byte(both)) {
			t.Skip("a table cannot carry this")
		}
		var text bytes.Buffer
		w := csv.NewWriter(&text)
		w.Comma, w.UseCRLF = rune(separators(CSV)[choice%4]), choice&4 != 0
		if err := w.WriteAll([][]string{{"name", "value"}, {name, value}}); err != nil {
			t.Fatal(err)
		}
		if got, err := readAll(FromReader(bytes.NewReader(text.Bytes()), Input{Format: CSV})); err != nil || !slices.Equal(got, []string{name + "=" + value}) {
			t.Fatalf("%q gave %q, %v", text.Bytes(), got, err)
		}
	})
}
