package row

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

// Fields are the members that Parse reads.
var Fields = []string{"name", "name_base64", "value", "value_base64", "expires", "ttl", "publisher", "seq", "proof", "folder", "page_break"}

// Member is one of a JSON object. QuotedKey and Value are the text that they were written in.
type Member struct {
	Key              string
	QuotedKey, Value []byte
}

// Members returns those of an object in order, as far as it is well-formed. They share its memory.
func Members(object []byte) (members []Member) {
	tokens := jsontext.NewDecoder(bytes.NewBuffer(object), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	if open, _ := tokens.ReadToken(); open.Kind() != '{' {
		return nil
	}
	next := func() ([]byte, error) { // the decoder's own text lasts only until its next read
		text, err := tokens.ReadValue()
		end := int(tokens.InputOffset())
		return object[end-len(text) : end], err
	}
	for tokens.PeekKind() == '"' {
		quoted, keyErr := next()
		value, err := next()
		if keyErr != nil || err != nil {
			break
		}
		key, _ := jsontext.AppendUnquote(nil, quoted) // what is not UTF-8 is replaced
		members = append(members, Member{string(key), quoted, value})
	}
	return members
}

// Keys returns those of some members.
func Keys(members []Member) (keys []string) {
	for _, m := range members {
		keys = append(keys, m.Key)
	}
	return keys
}

// CheckKeys refuses an object with a member that Parse would pass over: one that is not
// known, or the first of two of one name. Like Parse, it ignores case.
func CheckKeys(object []byte, known []string) error {
	seen := make([]bool, len(known))
	for _, key := range Keys(Members(object)) {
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
