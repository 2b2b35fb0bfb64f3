package bucket

import (
	"cmp"
	"slices"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

func peers(letters string) (all []ring.Peer) {
	for _, letter := range letters {
		all = append(all, ring.PeerOf(string(letter)))
	}
	return all
}

// The directory names A, B and C. An answer is a host, its state, its end and its siblings.
func TestTheQuorumRule(t *testing.T) {
	states := map[string]wire.ReplicaState{"absent": wire.Absent, "fresh": wire.Fresh, "returning": wire.Returning, "ready": wire.Ready, "leaving": wire.HandingOver, "unreadable": wire.Unreadable}
	for why, test := range map[string]struct {
		answers, dead string
		hosts         int
		// want is how far the ballot is carried, or empty.
		want string
	}{
		"two are ready":                        {answers: "A ready z BC; B ready z AC", want: "z"},
		"one is too few":                       {answers: "A ready z BC"},
		"a fresh one does not count":           {answers: "A ready z BC; B fresh z AC; C absent z -"},
		"nor does a returning one":             {answers: "A ready z BC; B returning z AC; C returning z AB"},
		"nor one that cannot read":             {answers: "A ready z BC; B unreadable z -"},
		"a new sibling makes two unheard":      {answers: "A ready z BCD; B ready z AC"},
		"unless it is heard":                   {answers: "A ready z BCD; B ready z AC; D fresh z ABC", want: "z"},
		"or has gone":                          {answers: "A ready z BCD; B ready z AC; D absent z -", want: "z"},
		"or is dead":                           {answers: "A ready z BCD; B ready z AC", dead: "D", want: "z"},
		"one of two is fenced":                 {answers: "A ready m BC; B ready z AC", want: "m"},
		"one of three is outvoted":             {answers: "A ready m BC; B ready z AC; C ready z AB", want: "z"},
		"and so is one that claims more":       {answers: "A ready m BC; B ready m AC; C ready z AB", want: "m"},
		"two that are leaving stop short":      {answers: "A ready z BCDE; B ready z ACDE; C ready z ABDE; D leaving k ABCE; E leaving m ABCD", want: "m"},
		"invented siblings lose one its voice": {answers: "A ready z DEFG; B ready z AC; C ready z AB", want: "z"},
		"however few":                          {answers: "A ready z DE; B ready z AC; C ready z AB", want: "z"},
		"or one, if it is no help itself":      {answers: "A fresh z D; B ready z AC; C ready z AB; D fresh a -", want: "z"},
		"which may leave too few":              {answers: "A ready z CDEFG; B ready z AC"},
		"a lone host is a majority":            {answers: "A ready z -", dead: "BC", hosts: 1, want: "z"},
		"but not while another is unheard":     {answers: "A ready z -", dead: "B", hosts: 1},
		"nor where there could be more":        {answers: "A ready z -", dead: "BC"},
	} {
		rule := &electorate{replicas: 3, down: func(p ring.Peer) bool { return slices.Contains(peers(test.dead), p) }, hosts: func(ring.Key) int { return cmp.Or(test.hosts, 3) }}
		b := newBallot[wire.Slice](rule, bucket{hosts: peers("ABC")})
		for answer := range strings.SplitSeq(test.answers, ";") {
			words := strings.Fields(answer)
			v := b.voters[slices.IndexFunc(b.voters, func(v *readVoter) bool { return v.host.ID() == words[0] })]
			b.hear(v, &wire.Slice{}, wire.Replica{State: states[words[1]], End: ring.Key{Name: words[2]}, Siblings: peers(strings.Trim(words[3], "-"))})
		}
		if end, _ := b.reach(func(v *readVoter) ring.Key { return v.End }, false); end.Name != test.want {
			t.Errorf("%s: it is carried up to %q, want %q", why, end.Name, test.want)
		}
	}
}
