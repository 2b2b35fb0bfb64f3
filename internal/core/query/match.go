package query

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/gobwas/glob"
)

// MaxPattern bounds the bytes of a pattern.
const MaxPattern = 256

// escapesAndClasses are the parts of a pattern in which a brace or a star is only a character.
var escapesAndClasses = regexp.MustCompile(`(?s)\\.|\[(\\.|[^\]])*\]`)

// Match keeps the names that a glob matches whole. Its literal start narrows the window.
func (q *Query) Match(pattern string) error {
	switch {
	case q.glob != nil:
		return errors.New("a query takes one pattern; give alternatives as {this,that}")
	case pattern == "" || len(pattern) > MaxPattern:
		return fmt.Errorf("a pattern has 1 to %d bytes, such as *ssl*", MaxPattern)
	}
	compiled, err := glob.Compile(pattern)
	if err != nil {
		return fmt.Errorf(`the pattern is malformed (%w); put \ before a character that stands for itself`, err)
	}
	// Hosts run it, and the library's time for these grows as a power of the name's length.
	_, rest, _ := strings.Cut(escapesAndClasses.ReplaceAllString(pattern, ""), "{")
	if alternatives, _, _ := strings.Cut(rest, "}"); strings.Contains(rest, "{") || strings.Contains(alternatives, "*") {
		return errors.New("a pattern may have one {} group, with no * in it, as in *.{jpg,png}")
	}
	q.glob = compiled
	if literal := strings.IndexAny(pattern, `*?[{\`); literal >= 0 {
		pattern = pattern[:literal]
	}
	q.Narrow(Prefixed(pattern))
	return nil
}

// Pattern returns what [Query.Match] was given, if anything.
func (q Query) Pattern() string {
	if q.glob == nil {
		return ""
	}
	return q.glob.String()
}
