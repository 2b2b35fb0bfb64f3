package daemon_test

import (
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// The flags for finding and admitting peers are tested in test/network.

func TestAClientsRecordsStayOnTheReplicas(t *testing.T) {
	t.Parallel()
	hosts, names := testnet.Cluster(t, 3, "--replicas", "2"), numbered(60)
	client := testnet.Daemon(t, "--join", hosts[0].Contact(), "--client")
	deal(t, []*testnet.Peer{client}, names)
	client.WaitMembers(len(hosts))
	if status := client.Status(); status.Hosted != 0 {
		t.Errorf("the client's status is %+v", status)
	}
	client.Process.Stop()
	awaitSettled(t, hosts, names)
	hosts[0].WaitStatus(func(s testnet.Status) bool {
		return s.Hosted+hosts[1].Status().Hosted+hosts[2].Status().Hosted == 2*len(names)
	})
}

func TestAClientOfAnOwnerNetworkOnlyReads(t *testing.T) {
	t.Parallel()
	member := testnet.Daemon(t, "--owner")
	member.Must("put", "a")
	client := testnet.Daemon(t, "--join", member.Contact(), "--client")
	must(t, client.Lists([]string{"a"}))
	expect(t, client.Run("put", "b"), 1, "drop --client")
	expect(t, client.Run("rm", "a"), 1, "drop --client")

	refused := testnet.NewPeer(t)
	result := refused.Launch("--join", member.Contact(), "--hybrid").Process.Wait()
	expect(t, result, 2, "placement", "drop --hybrid")
	if saved, err := folder.Dir(refused.Dir).Settings(); err != nil || len(saved) > 0 || strings.Count(result.Stderr, "drop --hybrid") != 1 {
		t.Errorf("it saved %+v (%v), and said %q", saved, err, result.Stderr)
	}
}

func TestStatusShowsTheZoneAndTheWeight(t *testing.T) {
	t.Parallel()
	p := testnet.Daemon(t, "--zone", "oslo", "--weight", "3")
	if shown := p.Run("status").Stdout; !strings.Contains(shown, "zone         oslo\nweight       3\n") {
		t.Errorf("status printed %q", shown)
	}
}

func TestAClientWithNoWayInSaysWhatItNeeds(t *testing.T) {
	t.Parallel()
	client := testnet.NewPeer(t).Launch("--client")
	client.Process.WaitOutput("a client needs --join")
	expect(t, client.Run("status", "--wait", "--timeout", "2s"), 1, "a client needs --join")
}

func TestARefusedPublisherIsToldTheRule(t *testing.T) {
	t.Parallel()
	p := testnet.Daemon(t, "--names-under-publisher", "--max-records-per-publisher", "2", "--max-storage", "20kB")
	mine := p.Status().ID + "/"
	expect(t, p.Run("put", "a"), 1, mine)
	expect(t, p.Run("put", mine+"large", strings.Repeat("v", 30_000)), 1, "storage")
	p.Must("put", mine+"a")
	p.Must("put", mine+"b")
	expect(t, p.Run("put", mine+"c"), 1, "2 records")
	must(t, p.Lists([]string{mine + "a", mine + "b"}))
}

func TestOwnerPlacementSaysThatItIgnoresZoneAndWeight(t *testing.T) {
	t.Parallel()
	founder := testnet.Daemon(t, "--owner", "--zone", "oslo", "--weight", "3")
	founder.Process.WaitOutput("ignoring --zone and --weight: this network has owner placement")
	joiner := testnet.Daemon(t, "--join", founder.Invite(), "--weight", "2")
	joiner.Process.WaitOutput("`--reset weight`")
}
