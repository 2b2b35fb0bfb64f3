package query

import (
	"fmt"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

func publishers(count int) (peers []ring.Peer) {
	for i := range count {
		peers = append(peers, ring.PeerOf(fmt.Sprint("p", i)))
	}
	return peers
}

func TestHostsNeverSelectLessThanTheQuery(t *testing.T) {
	listed, other := ring.Key{Name: "a", Publisher: ring.PeerOf("p0")}, ring.Key{Name: "a", Publisher: ring.PeerOf("other")}
	for count, hostsFilter := range map[int]bool{0: false, 1: true, MaxPublishers: true, MaxPublishers + 1: false} {
		q := All()
		q.AddPublishers(publishers(count)...)
		if q.Selects(listed) != (count > 0) || q.Selects(other) {
			t.Errorf("with %d publishers, the query selects the wrong ones", count)
		}
		if sent := q.ForHosts(); !sent.Selects(listed) || sent.Selects(other) == hostsFilter || q.HostsCanFilter() != hostsFilter {
			t.Errorf("with %d publishers, hosts select the wrong ones", count)
		}
	}
}

func TestWatchesShareReadsOnlyIfTheyGetTheSameEvents(t *testing.T) {
	for why, test := range map[string]struct {
		change func(*Query)
		same   bool
	}{
		"where it begins":   {func(q *Query) { q.Initial, q.Resumable, q.After = true, true, "id" }, true},
		"a narrower window": {func(q *Query) { q.Narrow(GT("m")) }, false},
		"some publishers":   {func(q *Query) { q.AddPublishers(publishers(2)...) }, false},
		"no publishers":     {func(q *Query) { q.AddPublishers() }, false},
		"no values":         {func(q *Query) { q.Brief = true }, false},
		"proofs":            {func(q *Query) { q.Proofs = true }, false},
	} {
		q := All()
		if test.change(&q); q.SameWatch(All()) != test.same {
			t.Errorf("%s: the same watch: %t", why, !test.same)
		}
	}
}
