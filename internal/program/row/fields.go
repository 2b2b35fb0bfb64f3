package row

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

// Fields are the members that Parse reads.
var Fields = []string{"name", "name_base64", "value", "value_base64", "expires", "ttl", "publisher", "seq", "proof", "folder"}

// Keys returns the names of an object's members in order, as far as it is well-formed.
func Keys(object []byte) (keys []string) {
	members := jsontext.NewDecoder(bytes.NewBuffer(object), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	if open, _ := members.ReadToken(); open.Kind() != '{' {
		return nil
	}
	for {
		token, err := members.ReadToken()
		if err != nil || token.Kind() != '"' {
			break
		}
		key := token.String() // before the next read reuses the token's memory
		if members.SkipValue() != nil {
			break
		}
		keys = append(keys, key)
	}
	return keys
}

// CheckKeys refuses an object with a member that Parse would pass over: one that is not
// known, or the first of two of one name. Like Parse, it ignores case.
func CheckKeys(object []byte, known []string) error {
	seen := make([]bool, len(known))
	for _, key := range Keys(object) {
		i := slices.IndexFunc(known, func(name string) bool { return strings.EqualFold(name, key) })
		switch {
		case i < 0:
			return fmt.Errorf("unknown field %.40q; the fields are %s", key, strings.Join(known, ", "))
		case seen[i]:
			return fmt.Errorf("the field %q is given twice", known[i])
		}
		seen[i] = true
	}
	return nil
}
