package host

import (
	"slices"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// candidates reads hosts such as "a b:absent c:new:diskless". Without traits, a host has a disk
// and has long been present. They started in the order of the alphabet.
func candidates(t *testing.T, text string) (list []candidate) {
	for word := range strings.FieldsSeq(text) {
		traits := strings.Split(word, ":")
		c := candidate{Voter: descriptor.Voter{Host: ring.PeerOf(traits[0]), Store: 1}, known: true, durable: true, established: true, started: int64(word[0])}
		for _, trait := range traits[1:] {
			switch trait {
			case "diskless":
				c.durable = false
			case "new":
				c.established = false
			case "restarted":
				c.started += 1000
			case "another-store":
				c.Store++
			case "slow":
				c.slow = true
			case "absent":
				c.absent = true
			case "overdue":
				c.absent, c.overdue = true, true
			case "stopping":
				c.mode = wire.Stopping
			case "leaving":
				c.mode = wire.Declining
			default:
				t.Fatalf("unknown trait %q", trait)
			}
		}
		list = append(list, c)
	}
	return list
}

func TestWhoHosts(t *testing.T) {
	for _, test := range []struct {
		why, current, ranked, want string
		fresh                      bool
	}{
		{why: "the best hosts stay", current: "a b c", ranked: "c b a d", want: "a b c"},
		{why: "a new boundary goes by the ranking", current: "a b c", ranked: "e:new d b a c", fresh: true, want: "b d e"},

		{why: "a peer with no disk hosts while no host has one", current: "a:diskless", ranked: "b:diskless a:diskless", want: "a:diskless b:diskless"},
		{why: "it is not added beside one that has", current: "b", ranked: "a:diskless b", want: "b"},
		{why: "not at a new boundary either", current: "b", ranked: "a:diskless b", fresh: true, want: "b"},
		{why: "it gives way to the first disk at once", current: "a:diskless b:diskless", ranked: "a:diskless b:diskless c:new", want: "c"},

		{why: "a silent voter is waited for", current: "a b:absent c", ranked: "d a c", want: "a b c"},
		{why: "and then replaced", current: "a b:overdue c", ranked: "d:new a c", want: "a c d"},
		{why: "a leaving voter is replaced at once", current: "a:leaving b c", ranked: "d:new b c", want: "b c d"},
		{why: "a wiped one too, if need be by its new store", current: "a b:overdue c", ranked: "a b:new:another-store c", want: "a b:another-store c"},
		{why: "a newcomer is given no bucket that has its voters", current: "a b c", ranked: "d:new a b c", want: "a b c"},
		{why: "until it has stayed", current: "a b c", ranked: "d a b c", want: "a b d"},
		{why: "a bucket that lacks voters takes it at once", current: "a", ranked: "d:new a", want: "a d"},

		{why: "a voter that nobody can replace is dropped", current: "a b:overdue c", ranked: "a c", want: "a c"},
		{why: "and the next, so that a server goes on alone", current: "a c:overdue", ranked: "a", want: "a"},
		{why: "it is taken back when it returns", current: "a c", ranked: "a b:new:restarted c", want: "a c b"},
		{why: "the last voter stays, though it is leaving", current: "a:leaving", want: "a"},

		{why: "a host that stops keeps a vote that the rest can spare", current: "a:stopping b c", want: "a b c"},
		{why: "the second of two has no vote to give up", current: "a b:stopping", want: "a b"},
		{why: "the first of two hands the tie to the other", current: "a:stopping b", want: "b a"},
		{why: "one of the last two of three leaves a quorum behind", current: "a:stopping b c:absent", want: "b a"},

		{why: "the longest present breaks ties", current: "a:restarted b", ranked: "a:restarted b", want: "b a"},
		{why: "with no ties to break, the order stays", current: "a:restarted b c", ranked: "a:restarted b c", want: "a b c"},
		{why: "nothing moves for balance while a voter is slow", current: "a b:slow c", ranked: "d a c", want: "a b c"},
	} {
		c := choice{current: candidates(t, test.current), ranked: candidates(t, test.ranked), replicas: 3, fresh: test.fresh, rebalance: true}
		if got, want := c.voters(), votersOf(candidates(t, test.want)); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", test.why, got, want)
		}
	}
}

func TestWhenBucketsMerge(t *testing.T) {
	const size = 100
	for why, test := range map[string]struct {
		left, right wire.Load
		want        bool
	}{
		"together half full":                 {wire.Load{Records: 30}, wire.Load{Records: 20}, true},
		"any fuller":                         {wire.Load{Records: 31}, wire.Load{Records: 20}, false},
		"only tombstones, beside a full one": {wire.Load{Records: size}, wire.Load{Bytes: maxBytes / 2}, true},
		"tombstones count by their bytes":    {wire.Load{Bytes: 1}, wire.Load{Bytes: maxBytes / 2}, false},
	} {
		if got := mergeable(test.left, test.right, size); got != test.want {
			t.Errorf("%s: mergeable is %t", why, got)
		}
	}
}
