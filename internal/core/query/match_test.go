package query

import (
	"fmt"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

func TestAPatternSelectsWholeNames(t *testing.T) {
	names := []string{"libssl3", "ssl", "a/ssl.jpg", "a/b/c.png", "a*", "zürich", "two\nlines", "\xff", "{x}"}
	for pattern, want := range map[string]string{
		"*ssl*": "libssl3 ssl a/ssl.jpg", "ssl": "ssl", "a/*.{jpg,png}": "a/ssl.jpg a/b/c.png", `a\*`: "a*", "z?rich": "zürich",
		"[!a-s]*s": "two\nlines", "?": "\xff", `\{*[}]`: "{x}", "SSL": "",
		"*{ss,b/}*[gl]": "ssl a/ssl.jpg a/b/c.png", "{,lib}ssl*": "libssl3 ssl", `{[,a]\*,\{x\}}`: "a* {x}", `[\^s]s[_.l-]`: "ssl",
	} {
		q := All()
		if err := q.Match(pattern); err != nil {
			t.Fatalf("%q: %v", pattern, err)
		}
		var got []string
		for _, name := range names {
			if key := (ring.Key{Name: name}); q.Window.Contains(key) && q.Selects(key) {
				got = append(got, name)
			}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%q selects %q, want %q", pattern, got, want)
		}
	}
}

func TestALiteralStartNarrowsTheWindow(t *testing.T) {
	if q := All(); q.Match("photos/20*.jpg") != nil || q.Window != Prefixed("photos/20") {
		t.Errorf("the window is %v", q.Window)
	}
}

func TestPatternsThatHostsDoNotTake(t *testing.T) {
	for _, pattern := range []string{
		"", "[a", "{a,b", "{a,b}{c,d}", "{a,{b,c}}", "*{a*,b}", `{\},a*}`, "{[}],a*}", strings.Repeat("?", maxSingles+1), strings.Repeat("a", MaxPattern+1),
		"{" + strings.Repeat(",", maxChoices) + "}", `[\-\]{a,b}{c,d}]`, "[^t]", "[x0-2]", "[0-9a-f]", "[[:digit:]]",
	} {
		if q := All(); q.Match(pattern) == nil {
			t.Errorf("%q was taken", pattern)
		}
	}
}

// Between stars, the library would try each choice at each place, and the second star anew for each.
func TestHostsRunNoGroup(t *testing.T) {
	q := All()
	if err := q.Match("*{b,[,],}*.c"); err != nil {
		t.Fatal(err)
	}
	if got := fmt.Sprint(q.glob.choices); got != "[*b*.c *[,]*.c **.c]" {
		t.Errorf("they run %s", got)
	}
}
