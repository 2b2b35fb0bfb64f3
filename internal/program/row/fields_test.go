package row

import (
	"slices"
	"strings"
	"testing"
)

func TestMembers(t *testing.T) {
	for object, want := range map[string][]string{
		`{"a": {"b":1,"b":2} ,"\u0061":[],"c":"\ud83d"}`: {`a={"b":1,"b":2}`, "a=[]", `c="\ud83d"`},
		`{"a":1,"b":`: {"a=1"},
		`["a"]`:       nil,
		``:            nil,
	} {
		var got []string
		for _, m := range Members([]byte(object)) {
			got = append(got, m.Key+"="+string(m.Value))
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s has the members %q, want %q", object, got, want)
		}
	}
}

func TestCheckKeys(t *testing.T) {
	if err := CheckKeys([]byte(`{"Name":"a","value":{"other":1}}`), Fields); err != nil {
		t.Error(err)
	}
	for object, want := range map[string]string{
		`{"name":"a","NAME":"b"}`:  `"name" is given twice`,
		`{"name":"a","vlaue":"b"}`: `unknown field "vlaue"`,
	} {
		if err := CheckKeys([]byte(object), Fields); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %q", object, err, want)
		}
	}
}
