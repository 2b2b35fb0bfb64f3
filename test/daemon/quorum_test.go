package daemon_test

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

const (
	exitPartial  = 3
	exitNotFound = 4
	exitPending  = 6
)

// loaded starts n daemons that have published some names, and waits until every bucket has its voters.
func loaded(t *testing.T, n int, names []string, founding ...string) (peers []*testnet.Peer, ids []string) {
	t.Helper()
	peers = testnet.Cluster(t, n, founding...)
	deal(t, peers, names)
	awaitSettled(t, peers, names)
	for _, p := range peers {
		ids = append(ids, p.Status().ID)
	}
	return peers, ids
}

func killAll(peers []*testnet.Peer) {
	for _, p := range peers {
		p.Process.Suspend() // so that none acts on the death of another
	}
	for _, p := range peers {
		p.Process.Kill()
	}
}

// visitorPublishes leaves records whose only copies are their replicas.
func visitorPublishes(t *testing.T, through *testnet.Peer, names []string) {
	t.Helper()
	visitor := testnet.Daemon(t, "--client", "--join", through.Contact())
	must(t, visitor.Pipe(strings.Join(names, "\n"), "import", "-").Err())
	visitor.Process.Stop()
}

func namesAnyOf(t *testing.T, what, text string, ids []string) {
	t.Helper()
	if !slices.ContainsFunc(ids, func(id string) bool { return strings.Contains(text, id) }) {
		t.Errorf("%s names none of %v: %s", what, ids, text)
	}
}

func TestTheFirstOfFiveToReturnIsPartialUntilItIsRecovered(t *testing.T) {
	t.Parallel()
	names := numbered(500)
	peers, ids := loaded(t, 5, names, smallBuckets...)
	killAll(peers)
	first, absent := peers[0].Launch(), ids[1:]
	api := first.WaitStatus(func(s testnet.Status) bool { return s.NoQuorum > 0 }).API

	partial := first.Run("list", "--names-only")
	expect(t, partial, exitPartial, "partial")
	namesAnyOf(t, "list", partial.Stderr, absent)
	expect(t, first.Run("get", "never written"), exitPartial)
	expect(t, first.Run("check"), 1)
	if code := statusAs(t, api, "localhost/readyz"); code != 503 || first.Status().Ready {
		t.Errorf("/readyz is %d, and the status %+v", code, first.Status())
	}

	namesAnyOf(t, "a dry run", first.Must("recover", "--dry-run").Stdout, absent)
	expect(t, first.Run("list"), exitPartial)
	namesAnyOf(t, "recover", first.Must("recover").Stdout, absent)
	first.WaitStatus(func(s testnet.Status) bool { return s.Ready && s.Outbox == 0 })
	// What survives is what it hosted, and what it published itself.
	surviving := slices.Compact(slices.Sorted(slices.Values(append(partial.Lines(), share(names, 5, 0)...))))
	testnet.Eventually(t, testnet.Patience, func() error { return first.Lists(surviving) })
	expect(t, first.Run("get", "never written"), exitNotFound)
	first.Must("put", "written since")

	for _, p := range peers[1:] {
		p.Launch().Status()
	}
	awaitSettled(t, peers, append(names, "written since"))
}

func TestTheStaleOneOfTwoMachinesIsPartial(t *testing.T) {
	t.Parallel()
	peers, ids := loaded(t, 2, []string{"deleted", "kept"})
	a, b := peers[0], peers[1]
	b.Process.Stop()
	a.Must("delete", "deleted")
	a.Must("put", "new")
	a.Process.Stop()

	b.Launch().WaitStatus(func(s testnet.Status) bool { return s.NoQuorum > 0 })
	for _, command := range [][]string{{"list"}, {"get", "deleted"}, {"get", "new"}} {
		expect(t, b.Run(command...), exitPartial, ids[0])
	}
	a.Launch().Status()
	awaitSettled(t, peers, []string{"kept", "new"})
}

func TestAWriteWithNoQuorumWaitsInTheOutbox(t *testing.T) {
	t.Parallel()
	peers, ids := loaded(t, 3, []string{"deleted", "kept"})
	writer := peers[0]
	killAll(peers[1:])
	writer.WaitStatus(func(s testnet.Status) bool { return s.NoQuorum > 0 && len(s.Absent) == 2 })

	// The hosts are known to be absent, so the answer does not wait for the timeout.
	expect(t, writer.Run("put", "new", "--timeout", "1h"), exitPending, ids[1], ids[2])
	expect(t, writer.Run("delete", "deleted", "--timeout", "1h"), exitPending)
	writer.Process.Kill()
	writer.Launch().WaitStatus(func(s testnet.Status) bool { return s.Outbox == 2 })

	peers[1].Launch().Status()
	writer.WaitStatus(func(s testnet.Status) bool { return s.Outbox == 0 })
	// The writes now have a quorum that outlasts their writer.
	peers[2].Launch().WaitMembers(3)
	writer.Process.Kill()
	testnet.Eventually(t, testnet.Patience, func() error { return peers[2].Lists([]string{"kept", "new"}) })
}

func TestLeaveDoesNotGoWhileTheOnlyOtherHostStalls(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	// With one replica, the other host has nothing to fall back on.
	peers, names := testnet.Cluster(t, 2, append(smallBuckets, "--replicas", "1")...), numbered(2000)
	leaver, other := peers[0], peers[1]
	visitorPublishes(t, leaver, names)
	awaitSettled(t, peers, names)

	other.Process.Suspend()
	if result := leaver.Run("leave", "--timeout", "25s"); result.Code == 0 || !leaver.Process.Running() {
		t.Fatalf("it has left, with exit status %d: %s", result.Code, result.Stderr)
	}
	other.Process.Resume()
	awaitSettled(t, peers, names)
	leaver.Must("leave")
	awaitSettled(t, peers[1:], names)
}

func TestTheLastHostLeavesOnlyByForce(t *testing.T) {
	t.Parallel()
	p := testnet.Daemon(t)
	visitorPublishes(t, p, []string{"a"})
	expect(t, p.Run("leave"), 1, "--force")
	must(t, p.Lists([]string{"a"}))
	p.Must("put", "b")
	p.Must("leave", "--force")
	must(t, p.Process.Wait().Err())
}

func TestAllDisksAreReplacedInTurn(t *testing.T) {
	t.Parallel()
	for name, keepsKey := range map[string]bool{"the same keys": true, "new keys": false} {
		t.Run(name, func(t *testing.T) {
			if !keepsKey {
				testnet.Long(t) // each old member must first be missed
			}
			t.Parallel()
			peers, names := testnet.Cluster(t, 3, smallBuckets...), numbered(1000)
			visitorPublishes(t, peers[0], names)
			awaitSettled(t, peers, names)
			for i, old := range peers {
				old.Process.Kill()
				if peers[i] = testnet.NewPeer(t); keepsKey {
					key, err := os.ReadFile(filepath.Join(old.Dir, "identity.key"))
					must(t, err)
					must(t, os.MkdirAll(peers[i].Dir, 0o700))
					must(t, os.WriteFile(filepath.Join(peers[i].Dir, "identity.key"), key, 0o600))
				}
				peers[i].Launch("--join", peers[(i+1)%3].Contact()).Must("status", "--wait", "--timeout", "90s")
			}
			awaitSettled(t, peers, names)
		})
	}
}

func TestProgramsWithNoDiskTakeNoRecordsWithThem(t *testing.T) {
	t.Parallel()
	// No wait for newcomers protects the daemon, and its buckets split while they are there.
	server, names := testnet.Daemon(t, append(smallBuckets, "--rebalance-after", "1s")...), numbered(1000)
	visitorPublishes(t, server, names[:500])
	ctx, cancel := context.WithTimeout(t.Context(), testnet.Patience)
	defer cancel()
	programs := make([]*bootstrap.Peer, 6)
	for i := range programs {
		p, err := bootstrap.Open(ctx, bootstrap.Config{Join: []string{server.Invite()}, Listen: []string{testnet.Loopback}})
		must(t, err)
		t.Cleanup(func() { _ = p.Close() })
		must(t, p.WaitReady(ctx))
		programs[i] = p
	}
	server.WaitMembers(7)
	server.WaitSound() // during a split, it hosts the bucket and its successors
	before := server.Status().Buckets
	visitorPublishes(t, server, names[500:])
	server.WaitStatus(func(s testnet.Status) bool { return s.Buckets > before })
	server.WaitSound()

	for i, p := range programs {
		if hosted := p.Status().Hosted; hosted > 0 {
			t.Errorf("program %d hosts %d records", i, hosted)
		}
		must(t, p.Close())
	}
	must(t, server.Lists(names))
}

func TestAnOwnerThatRestartsAloneIsPartial(t *testing.T) {
	t.Parallel()
	for _, remedy := range []string{"a member answers", "recover"} {
		t.Run(remedy, func(t *testing.T) {
			t.Parallel()
			names := numbered(10)
			peers, ids := loaded(t, 2, names, "--owner")
			peers[0].Process.Stop()
			peers[1].Process.Kill()

			alone := peers[0].Launch()
			alone.WaitStatus(func(s testnet.Status) bool { return slices.Contains(s.Absent, ids[1]) })
			result := alone.Run("list", "--names-only")
			if expect(t, result, exitPartial, ids[1]); !slices.Equal(result.Lines(), share(names, 2, 0)) {
				t.Errorf("listed %q", result.Lines())
			}
			if remedy == "recover" {
				namesAnyOf(t, "recover", alone.Must("recover").Stdout, ids[1:])
				must(t, alone.Lists(share(names, 2, 0)))
				return
			}
			peers[1].Launch().Status()
			awaitSettled(t, peers, names)
		})
	}
}

func TestARestoredLonePeerRecoversByItself(t *testing.T) {
	t.Parallel()
	original, names, backup := testnet.Daemon(t, smallBuckets...), numbered(200), filepath.Join(t.TempDir(), "backup")
	visitorPublishes(t, original, names)
	original.Must("backup", backup)
	original.Process.Kill()

	restored := testnet.NewPeer(t)
	restored.Must("restore", backup)
	restored.Launch().Must("status", "--wait")
	must(t, restored.Lists(names))
	restored.Must("put", "written since")
	awaitSettled(t, []*testnet.Peer{restored}, append(names, "written since"))
}

func TestCheckPassesStraightAfterAnImport(t *testing.T) {
	t.Parallel()
	peers := testnet.Cluster(t, 3, smallBuckets...)
	must(t, peers[0].Pipe(strings.Join(numbered(2000), "\n"), "import", "-").Err())
	peers[0].Must("check")
}

func TestStatusNamesTheOneOfTwoMachinesThatGoesOnAlone(t *testing.T) {
	t.Parallel()
	peers, ids := loaded(t, 2, []string{"a"})
	for i, want := range []string{ids[0] + " (this peer), which can go on alone", ids[0] + ", without which"} {
		if status := peers[i].Must("status").Stdout; !strings.Contains(status, "first voter  "+want) {
			t.Errorf("no %q in the status:\n%s", want, status)
		}
	}
	peers[1].Process.Kill()
	must(t, peers[0].Lists([]string{"a"}))
}
