package query

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/gobwas/glob"
)

// MaxPattern bounds the bytes of a pattern, and maxChoices the alternatives in its group.
const MaxPattern, maxChoices = 256, 16

// maxSingles bounds the ? and classes in all of a pattern's choices together. After a star, the
// library tries each of them at every place in a name, and a watch's pattern holds up writes meanwhile.
const maxSingles = 64

var (
	// escapesAndClasses are the parts of a pattern in which a brace or a comma is only a
	// character. The submatch is what a class lists, if it is not one range.
	escapesAndClasses = regexp.MustCompile(`(?s)\\.|\[!?(?:[^^]-.|((?:\\.|[^\]\\])*))\]`)
	// shellsOnly finds in such a list what a shell takes for a negation, a named class or a range.
	shellsOnly = regexp.MustCompile(`(?s)^\^|\[:|[^\\]-.`)
)

// CompileGlob is the library's Compile, but refuses the classes that it would read unlike a shell.
func CompileGlob(text string) (*glob.Pattern, error) {
	for _, part := range escapesAndClasses.FindAllStringSubmatch(text, -1) {
		if shellsOnly.MatchString(part[1]) {
			return nil, fmt.Errorf(`%q is not understood: a class is one range or a list, as in [a-z] or [xyz], and ! negates it; put \ before a character that stands for itself`, part[0])
		}
	}
	compiled, err := glob.Compile(text)
	if err != nil {
		return nil, fmt.Errorf(`the pattern is malformed (%w); put \ before a character that stands for itself`, err)
	}
	return compiled, nil
}

// pattern has a glob for each choice in its group. Hosts run it, and the library's time for a
// group between stars grows as a power of the name's length.
type pattern struct {
	text    string
	choices []*glob.Pattern
}

func (p *pattern) matches(name string) bool {
	return slices.ContainsFunc(p.choices, func(choice *glob.Pattern) bool { return choice.Match(name) })
}

func compilePattern(text string) (*pattern, error) {
	whole, err := CompileGlob(text)
	if err != nil {
		return nil, err
	}
	bare := escapesAndClasses.ReplaceAllStringFunc(text, func(part string) string { return strings.Repeat("_", len(part)) })
	head, rest, hasGroup := strings.Cut(bare, "{")
	singles := strings.Count(bare, "?") + strings.Count(text, "[")
	if choices := 1 + strings.Count(rest, ","); singles*choices > maxSingles {
		return nil, fmt.Errorf("a pattern may have %d of ? and [] in all, counted once for each choice in {}; use * for some", maxSingles)
	}
	if !hasGroup {
		return &pattern{text, []*glob.Pattern{whole}}, nil
	}
	group, tail, _ := strings.Cut(rest, "}")
	if strings.Contains(rest, "{") || strings.Contains(group, "*") || strings.Count(group, ",") >= maxChoices {
		return nil, fmt.Errorf("a pattern may have one {} group, with up to %d choices and no * in it, as in *.{jpg,png}", maxChoices)
	}
	p, at := &pattern{text: text}, len(head)+1
	for choice := range strings.SplitSeq(group, ",") {
		compiled, err := CompileGlob(text[:len(head)] + text[at:at+len(choice)] + text[len(text)-len(tail):])
		if err != nil {
			return nil, err
		}
		p.choices, at = append(p.choices, compiled), at+len(choice)+1
	}
	return p, nil
}

// Match keeps the names that a glob matches whole. Its literal start narrows the window.
func (q *Query) Match(text string) (err error) {
	switch {
	case q.glob != nil:
		return errors.New("a query takes one pattern; give alternatives as {this,that}")
	case text == "" || len(text) > MaxPattern:
		return fmt.Errorf("a pattern has 1 to %d bytes, such as *ssl*", MaxPattern)
	}
	if q.glob, err = compilePattern(text); err != nil {
		return err
	}
	if literal := strings.IndexAny(text, `*?[{\`); literal >= 0 {
		text = text[:literal]
	}
	q.Narrow(Prefixed(text))
	return nil
}

// Pattern returns what [Query.Match] was given, if anything.
func (q Query) Pattern() string {
	if q.glob == nil {
		return ""
	}
	return q.glob.text
}
