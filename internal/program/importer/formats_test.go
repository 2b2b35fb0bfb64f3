package importer

import (
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// emptyHash is the SHA-256 of no bytes.
const emptyHash = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"

func TestWhatOtherToolsWrite(t *testing.T) {
	numbered := func(name, value string) Input {
		return Input{Columns: Columns{NoHeader: true, Name: name, Value: value}}
	}
	for _, c := range []struct {
		in   Input
		text string
		want []string
	}{
		{Input{EndInNUL: true}, "a\x00b\x00zürich.jpg\x00two\nlines\r\x00 \x00[\x00", []string{"a=", "b=", "zürich.jpg=", "two\nlines\r=", " =", "[="}},
		{Input{Format: Lines}, `"z\303\274"`, []string{`"z\303\274"=`}},
		{Input{}, "# sums\n" + emptyHash + "  a, b\r\n" + emptyHash + " *c\\n\n\\" + emptyHash + `  d\\n\ne`, []string{"a, b=" + emptyHash, `c\n=` + emptyHash, "d\\n\ne=" + emptyHash}},
		{Input{}, "SHA256 (a (1)) = " + emptyHash + "\nSHA2-256(b)= " + emptyHash, []string{"a (1)=" + emptyHash, "b=" + emptyHash}},
		{Input{EndInNUL: true}, emptyHash + "  a\nb\x00", []string{"a\nb=" + emptyHash}},
		{Input{Format: Checksums, Columns: Columns{NoValues: true}}, emptyHash[:32] + "  a", []string{"a="}},
		{Input{}, emptyHash[:40] + " a commit\n", []string{emptyHash[:40] + " a commit="}},
		{Input{Columns: Columns{Name: "id"}}, `{"id":7,"name":"x","value":"v","seq":"n/a"}` + "\n" + `{"ID":"b"}`, []string{"7=v", "b="}},
		{Input{Columns: Columns{Name: "id", Value: "name"}}, `[{"id":"a","name":"x","value":"v"},{"id":"b","name":null}]`, []string{"a=x", "b="}},
		{Input{Columns: Columns{NoValues: true}}, `{"name":"a","value":"v"}` + "\n" + `{"cursor":null,"missing":[]}`, []string{"a="}},
		{Input{}, "\n[\n {\n  \"name\": \"a\",\n  \"value\": {\"x\": [1, 2.50]}\n }\n]\n" + `[{"name":"b"}]`, []string{`a={"x":[1,2.50]}`, "b="}},
		{Input{}, "{\n \"name\": \"a\"\n}\n{\n \"name\": \"b\"\n}\n", []string{"a=", "b="}},
		{Input{}, `{"a":"x\ty","b/\u00fc":7.50,"c":null}`, []string{"a=x\ty", "b/ü=7.50", "c="}},
		{Input{Format: JSON, Strict: true}, "{\n \"error\": \"x\"\n}\n", []string{"error=x"}},
		{Input{}, "[]", nil},
		{numbered("2", ""), "1,a\n2,b\n", []string{"a=1", "b=2"}},
		{numbered("", "1"), "1\ta\n", []string{"a=1"}},
		{numbered("2", "4"), "1;a;x;1,5\n2;b;y;2\n", []string{"a=1,5", "b=2"}},
		{Input{Columns: Columns{Value: "2024"}}, "name,2023,2024\na,1,2\n", []string{"a=2"}},
	} {
		for _, r := range []io.Reader{strings.NewReader(c.text), iotest.OneByteReader(strings.NewReader(c.text))} {
			if got, err := readAll(FromReader(r, c.in)); err != nil || !slices.Equal(got, c.want) {
				t.Errorf("%q gave %q, %v; want %q", c.text, got, err, c.want)
			}
		}
	}
}

func TestWhatOtherToolsWriteIsRefusedIfInDoubt(t *testing.T) {
	for _, c := range []struct {
		in          Input
		text, fault string
	}{
		{Input{}, strings.Repeat("a\n", 40) + `"z\303\274rich.jpg"`, "line 41: a name in git's quotes"},
		{Input{Strict: true}, `"z\303\274rich.jpg"`, "git ls-files -z"},
		{Input{}, "a\x00b\x00", "pass -z"},
		{Input{Columns: Columns{NoHeader: true}}, "\xff\xfe\x00\x00a\x00\x00\x00", "iconv"},
		{Input{EndInNUL: true}, "a\nb\n", "no NUL ends this name"},
		{Input{}, emptyHash + "  a\nsha256sum: b: Is a directory\n", "line 2: not a hash"},
		{Input{}, `{"id":"a"}` + "\n" + `{"id":"b"}`, `line 1: no field "name" among "id"`},
		{Input{Columns: Columns{Value: "cid"}}, `{"name":"a","value":"v"}`, `no field "cid"`},
		{Input{Columns: Columns{Name: "key"}}, `[{"key":"a","flags":0,"value":"eA=="}]`, "base64"},
		{Input{}, "[\n" + strings.Repeat(`{"name":"a"},`+"\n", 1000) + "{\n\"name\":\"\"\n}]", "line 1002: the name is empty"},
		{Input{}, "[\n{\"name\":\"a\"},\n{\"name\":\nb}]", "line 4: not whole JSON"},
		{Input{}, `[{"name":"a"}`, "not whole JSON"},
		{Input{}, `{"a":"1"} and more`, "line 1"},
		{Input{Strict: true}, `{"message":"Not Found"}`, "--format json"},
		{Input{}, `{"code":"unauthorized","error":"no token"}`, "--format json"},
		{Input{}, `{"name":"a","expires":"9999-12-31T23:59:59Z"}`, `line 1: "expires" is in the year 9999`},
		{Input{Columns: Columns{Name: "2"}}, "1,a\n2,b\n", "--no-header"},
		{Input{Columns: Columns{NoHeader: true}}, "a;1,5\n", "sep=;"},
		{Input{Columns: Columns{NoHeader: true, Name: "2", Value: "3"}}, "1,a,x\n2,b,c,y\n", "line 2: 4 cells"},
		{Input{Columns: Columns{NoHeader: true, Name: "2"}}, "1,a\n2\n", "line 2: no column 2"},
	} {
		if _, err := readAll(FromReader(strings.NewReader(c.text), c.in)); err == nil || !strings.Contains(err.Error(), c.fault) {
			t.Errorf("%.80q gave %v, want %q", c.text, err, c.fault)
		}
	}
}

func TestJSONOnOneLineMayBeLongerThanALine(t *testing.T) {
	value := strings.Repeat("v", 60_000)
	array, flat := "[", "{"
	for i := range 20 {
		array += fmt.Sprintf(`{"name":"%d","value":%q},`, i, value)
		flat += fmt.Sprintf(`"%d":%q,`, i, value)
	}
	for _, text := range []string{array + `{"name":"z"}]`, flat + `"z":""}`} {
		if got, err := readAll(FromReader(strings.NewReader(text), Input{})); err != nil || len(got) != 21 {
			t.Errorf("%.20s gave %d records, %v", text, len(got), err)
		}
	}
}

func TestAFailedReadDoesNotEndJSON(t *testing.T) {
	broken := errors.New("disk gone")
	for _, text := range []string{`[{"name":"a"}]`, `[{"name":"a"}`, `{"a":"1"}`} {
		if _, err := readAll(FromReader(io.MultiReader(strings.NewReader(text), iotest.ErrReader(broken)), Input{})); !errors.Is(err, broken) {
			t.Errorf("%s gave %v", text, err)
		}
	}
}

func TestAdviceWorksAsPrinted(t *testing.T) {
	testnet.Long(t)
	testnet.Tool(t, "jq")
	for text, want := range map[string][]string{
		`[{"key":"a/b","flags":0,"value":"eA=="},{"key":"c/","flags":0,"value":""}]`:                                {"a/b=x", "c/="},
		`[{"LockIndex":0,"Key":"a","Flags":0,"Value":"eA=="},{"Key":"b","Flags":0,"Value":null}]`:                   {"a=x", "b="},
		`{"header":{"revision":3},"kvs":[{"key":"YQ==","mod_revision":2,"value":"eA=="},{"key":"Yg=="}],"count":2}`: {"a=x", "b="},
		`{"items":[{"name":"a","value":"x"}]}`:                                                                      {"a=x"},
		`{"Bob's":[{"ID":"a"}]}`:                                                                                    {`a={"ID":"a"}`},
		`{"a":{"x":1},"b":"y"}`:                                                                                     {`a={"x":1}`, "b=y"},
		"{\n\"name\":\"a\",\"port\":80}":                                                                            {"name=a", "port=80"},
		`["a","b"]`:                                                                                                 {"a=", "b="},
		`[["a","x"]]`:                                                                                               {"a=x"},
	} {
		_, refusal := readAll(FromReader(strings.NewReader(text), Input{}))
		_, command, _ := strings.Cut(fmt.Sprint(refusal), "convert it with: ")
		jq := exec.Command("sh", "-c", command)
		jq.Stdin = strings.NewReader(text)
		converted, jqErr := jq.Output()
		if got, err := readAll(FromReader(strings.NewReader(string(converted)), Input{})); jqErr != nil || err != nil || !slices.Equal(got, want) {
			t.Errorf("%s was refused with %v, which gave %q, %v, %v; want %q", text, refusal, got, jqErr, err, want)
		}
	}
}
