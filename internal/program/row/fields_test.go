package row

import (
	"slices"
	"strings"
	"testing"
)

func TestKeys(t *testing.T) {
	for object, want := range map[string][]string{
		`{"a":{"b":1,"b":2},"\u0061":[],"c":"\ud83d"}`: {"a", "a", "c"},
		`{"a":1,"b":`: {"a"},
		`["a"]`:       nil,
		``:            nil,
	} {
		if got := Keys([]byte(object)); !slices.Equal(got, want) {
			t.Errorf("%s has the keys %q, want %q", object, got, want)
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
