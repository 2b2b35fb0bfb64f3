package bench

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"
	"golang.org/x/sync/errgroup"
)

const (
	// callers is how many single operations are under way at once.
	callers = 32
	// rangeSize is the length of a range.
	rangeSize = 1000
	// replicas is how many copies hybrid placement keeps.
	replicas = 3
)

// errMissed is a published name that a lookup did not find. It is counted against
// the DHT, which promises no better, and would fail the run for skipgraph.
var errMissed = errors.New("a published name was not found")

// network is a system under test, running on a set of hosts. Peers are numbered
// as the hosts are. Every read checks its answer.
type network interface {
	// publish has each peer publish its share, in the fastest way that it has.
	publish(ctx context.Context, shares [][]string) error
	put(ctx context.Context, peer int, name string) error
	get(ctx context.Context, peer int, name string) error
	// fetch reads consecutive names.
	fetch(ctx context.Context, peer int, names []string) error
	// requests is how many all peers have sent, upkeep included.
	requests() uint64
	// getRequests is requests without the upkeep, while only gets are under way.
	getRequests() uint64
	// values is how many copies of values the peers hold.
	values(ctx context.Context) (int, error)
}

// system is a column of a table.
type system struct {
	flag, title string
	// open starts a network that lasts until the test ends.
	open func(*testing.T, []host.Host) network
	// daemonFlags found such a network with the program.
	daemonFlags []string
	// baseline systems are given a sample of the names.
	baseline bool
}

var (
	owner      = system{flag: "owner", title: "Owner", open: skipgraphWith(0), daemonFlags: []string{"--owner"}}
	bucketed   = system{flag: "hybrid", title: "Hybrid", open: skipgraphWith(replicas), daemonFlags: []string{"--hybrid"}}
	kadDefault = system{flag: "kad", title: "kad-dht", open: kadWith(20, 0), baseline: true}
	kadQuorum  = system{flag: "kad-quorum", title: "kad-dht, `Quorum(1)`", open: kadWith(20, 1), baseline: true}
	kadFew     = system{flag: "kad-3", title: "kad-dht, 3 copies", open: kadWith(3, 1), baseline: true}

	placements = []system{owner, bucketed}
	systems    = []system{owner, bucketed, kadDefault, kadQuorum, kadFew}
)

// each calls do for 0 to n-1, so many at a time, and stops at the first error.
func each(ctx context.Context, n, atOnce int, do func(ctx context.Context, i int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	var next atomic.Int64
	for range atOnce {
		group.Go(func() error {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				if err := errors.Join(ctx.Err(), do(ctx, i)); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
