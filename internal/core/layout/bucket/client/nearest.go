package client

import (
	"cmp"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
)

// jitter is how much two round trips may differ by chance, on a machine that is busy.
const jitter = 10 * time.Millisecond

// nearestFirst returns the voters' positions, by how soon each can be expected to answer. Those
// that are about as near as a quorum is take turns, from one read to the next. Within a read
// they keep their order, so that it asks few hosts.
func (r reader) nearestFirst(voters descriptor.Voters) []int {
	order, waits, doubtful := make([]int, len(voters)), make([]time.Duration, len(voters)), make([]bool, len(voters))
	for i, v := range voters {
		if order[i] = i; v.Host != r.base.Local.Self {
			status := r.base.Local.Members.Status(v.Host)
			waits[i], doubtful[i] = status.Wait(), status.Doubtful()
		}
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(waits[a], waits[b]) })
	near := waits[order[len(order)/2]]*5/4 + jitter
	equals := order
	if far := slices.IndexFunc(order, func(i int) bool { return waits[i] > near || doubtful[i] }); far >= 0 {
		equals = order[:far]
	}
	if waits[order[0]] == 0 && len(equals) > 0 {
		equals = equals[1:] // this peer's own replica costs no request
	}
	turn := func(i int) uint64 { return (xxhash.Sum64String(voters[i].Host.ID()) ^ r.salt) * (r.salt | 1) }
	slices.SortFunc(equals, func(a, b int) int { return cmp.Compare(turn(a), turn(b)) })
	return order
}
