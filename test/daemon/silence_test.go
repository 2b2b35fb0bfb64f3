package daemon_test

import (
	"slices"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestListWithAFrozenMemberIsPartial(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	peers, names := testnet.Cluster(t, 2, "--owner"), numbered(6)
	deal(t, peers, names)
	peers[1].Process.Suspend()
	result := peers[0].Run("list", "--names-only", "--timeout", "8s")
	expect(t, result, 3, "the answer is partial")
	if want := share(names, 2, 0); !slices.Equal(result.Lines(), want) {
		t.Errorf("listed %q, want %q", result.Lines(), want)
	}
}

// One frozen daemon is both the daemon of one watch and the only member of another.
func TestWatchesSayWhenTheyLoseTouch(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	p := testnet.Daemon(t)
	local := testnet.Start(t, p.Command("watch", "--initial", "--names-only"))
	joined := testnet.Start(t, p.Command("watch", "--initial", "--names-only", "--join", p.Contact()))
	local.WaitOutput("synced")
	joined.WaitOutput("synced")

	p.Process.Suspend()
	local.WaitOutput("no word from the daemon")
	joined.WaitOutput("may have missed changes")

	p.Process.Resume()
	local.WaitOutput("the daemon answers again")
	joined.WaitOutput("has caught up")
	p.Must("put", "a")
	local.WaitOutput("put\ta")
	joined.WaitOutput("put\ta")
	if got, want := joined.Stdout(), "synced\nreset\nsynced\nput\ta\n"; got != want {
		t.Errorf("printed %q, want %q", got, want)
	}
}
