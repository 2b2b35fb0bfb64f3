package scan

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// The window is always from c to p. A node is its name and then its host: dQ.
var window = ring.Span{From: ring.Key{Name: "c"}, To: ring.Key{Name: "p"}}

func node(word string) ring.Key {
	host := ring.PeerOf(word[1:2])
	return ring.Key{Name: word[:1], Publisher: host, Host: host}
}

func peers(letters string) (all []ring.Peer) {
	for _, letter := range letters {
		all = append(all, ring.PeerOf(string(letter)))
	}
	return all
}

// parseReply reads a host and what it said: intervals such as dQ-gR, a rejoining node such
// as dQ, "unsure", "rejoining:R", or "split:R" for a host that dropped R in a split.
// A host that says "silent" is, and so is one that is "expected".
func parseReply(text string, pass int) *reply {
	words := strings.Fields(text)
	r := &reply{host: ring.PeerOf(words[0]), pass: pass, Scanned: &wire.Scanned{Window: window}}
	for _, word := range words[1:] {
		from, to, isInterval := strings.Cut(word, "-")
		switch {
		case word == "silent" || word == "expected":
			r.Scanned, r.expected = nil, word == "expected"
		case word == "unsure":
			r.Unsure = true
		case strings.HasPrefix(word, "rejoining:"):
			r.Rejoining = peers(strings.TrimPrefix(word, "rejoining:"))
		case len(word) == 2:
			r.Items = append(r.Items, wire.Item{Key: node(word)})
		case !isInterval:
			r.afterSplit, r.Partitioned = true, peers(strings.TrimPrefix(word, "split:"))
		case window.Contains(node(from)):
			r.Items = append(r.Items, wire.Item{Key: node(from), Right: node(to)})
		default:
			r.Before = wire.Item{Key: node(from), Right: node(to)}
		}
	}
	return r
}

func TestCover(t *testing.T) {
	const crashedQ = "P aP-dQ; Q silent; R gR-zP"
	for why, test := range map[string]struct {
		// passes are separated by |, and their replies by semicolons.
		passes                           string
		leads                            string
		spare                            int
		unfinished                       bool
		waited                           time.Duration
		failing, dead, excluded, revived string
		want                             string
	}{
		"an unbroken chain":                            {passes: "P aP-dQ; Q dQ-gR; R gR-zP"},
		"nobody owns the start":                        {passes: "Q dQ-gR; R gR-zP", want: "c-d"},
		"the chain stops short":                        {passes: "P aP-dQ; Q dQ-gR", want: "g-p"},
		"the last node owns the start, round the ring": {passes: "P zP-dQ; Q dQ-zP"},
		"a lone node owns everything":                  {passes: "P aP-aP"},
		"a host is silent":                             {passes: crashedQ, want: "d-g"},
		"its predecessor has let it go since":          {passes: crashedQ + "| P aP-gR; Q silent"},
		"a node has only come in before it":            {passes: crashedQ + "| P aP-bS; S bS-gR; Q silent", want: "d-g"},
		"it answers in the next pass":                  {passes: crashedQ + "| Q dQ-gR"},

		"1: an interval stops at a node of the same pass": {passes: "P aP-zP; Q dQ-gR", want: "g-p"},
		"1: but not at one of an earlier pass":            {passes: "Q dQ-gR | P aP-zP"},
		"1: it stops at a silent host's node":             {passes: "P aP-gR; Q dQ-zQ; R silent", want: "g-p"},
		"1: unless that host is dead":                     {passes: "P aP-gR; Q dQ-zQ; R silent", dead: "R"},

		"2: a host dropped a silent member in a split": {passes: "P aP-zP split:Q; Q silent", want: "c-p"},
		"2: a host missed a silent member's inserts":   {passes: "P aP-zP split:; Q expected", want: "c-p"},
		"2: a node was swapped in at that host":        {passes: "P aP-dR split:Q; R dR-zP; Q silent", want: "c-p"},
		"2: the silent member has no node here":        {passes: "P aP-zP split:; Q silent"},
		"2: the member answers":                        {passes: "P aP-zP split:Q; Q"},
		"2: the member was on that side too":           {passes: "P aP-zP split:Q; Q silent", revived: "Q"},
		"2: the member keeps failing":                  {passes: "P aP-zP split:Q; Q silent", failing: "Q", waited: time.Second, want: "c-p stuck"},

		"3: a rejoining peer is silent":       {passes: "P aP-zP rejoining:Q; Q silent", want: "c-p"},
		"3: it answers, and cuts no interval": {passes: "P aP-zP rejoining:Q; Q dQ unsure"},
		"3: its nodes cover nothing":          {passes: "P aP-dQ; Q dQ unsure", want: "d-p"},
		"3: replicas stand in for it":         {passes: "P aP-zP rejoining:Q; Q silent | Q silent", spare: 1},

		"4: an excluded peer's hole":                {passes: crashedQ, excluded: "Q"},
		"4: not before the pass is done":            {passes: crashedQ, excluded: "Q", unfinished: true, want: "d-g"},
		"4: a spare peer gets a second pass":        {passes: crashedQ, spare: 1, want: "d-g"},
		"4: and is then done without":               {passes: crashedQ + "|" + crashedQ, spare: 1},
		"4: more are silent than can be spared":     {passes: crashedQ + "|" + crashedQ + "; S silent", spare: 1, want: "d-g"},
		"4: the hole is another peer's":             {passes: "P aP-dQ | P aP-dQ; S silent", spare: 1, want: "d-p"},
		"4: an unsure peer gets time":               {passes: "Q unsure | P aP-dQ; Q unsure; R gR-zP", spare: 1, want: "d-g"},
		"4: but not for ever":                       {passes: "Q unsure | P aP-dQ; Q unsure; R gR-zP", spare: 1, waited: time.Second},
		"4: a lead shows who owns the start":        {passes: "P silent; Q dQ-zQ", leads: "aP", excluded: "P"},
		"4: unless a nearer node was seen live":     {passes: "P silent; Q dQ-zQ; R bR-bS", leads: "aP", excluded: "P", want: "c-d"},
		"a read waits for a peer that missed once":  {passes: crashedQ, waited: time.Second, want: "d-g"},
		"but not for one that keeps failing":        {passes: crashedQ, waited: time.Second, failing: "Q", want: "d-g stuck"},
		"though it does for an unsure window start": {passes: "P silent; Q dQ-zQ unsure", leads: "aP", waited: time.Second, failing: "P", want: "c-d"},
	} {
		e := evidence{Query: query.Query{Window: window}, spare: test.spare, passDone: !test.unfinished, waited: test.waited}
		e.status = func(p ring.Peer) member.Status {
			is := func(letters string) bool { return strings.Contains(letters, p.ID()) }
			return member.Status{
				State:   map[bool]member.State{true: member.Dead, false: member.Suspect}[is(test.dead)],
				Failing: is(test.failing + test.dead), Excluded: is(test.excluded), Revived: is(test.revived),
			}
		}
		for pass, replies := range strings.Split(test.passes, "|") {
			for text := range strings.SplitSeq(replies, ";") {
				e.pass = pass
				e.add(parseReply(text, pass))
			}
		}
		for _, word := range strings.Fields(test.leads) {
			e.leads = append(e.leads, node(word))
		}

		c, got := cover(&e), []string{}
		for _, hole := range c.holes {
			got = append(got, fmt.Sprint(hole.From.Name, "-", hole.To.Name))
		}
		if c.stuck {
			got = append(got, "stuck")
		}
		if strings.Join(got, " ") != test.want {
			t.Errorf("%s: got %q, want %q", why, got, test.want)
		}
	}
}
