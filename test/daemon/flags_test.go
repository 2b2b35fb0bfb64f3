package daemon_test

import (
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/testnet"
)

// The flags for finding and admitting peers are tested in test/network.

func TestAClientsRecordsStayOnTheReplicas(t *testing.T) {
	t.Parallel()
	hosts, names := testnet.Cluster(t, 3, "--replicas", "2"), numbered(60)
	client := testnet.Daemon(t, "--join", hosts[0].Addr(), "--client")
	deal(t, []*testnet.Peer{client}, names)
	if status := client.Status(); status.Hosted != 0 || status.Members != len(hosts) {
		t.Errorf("the client's status is %+v", status)
	}
	client.Stop()
	awaitSettled(t, hosts, names)
	hosts[0].WaitStatus(func(s testnet.Status) bool {
		return s.Hosted+hosts[1].Status().Hosted+hosts[2].Status().Hosted == 2*len(names)
	})
}

func TestAClientOfAnOwnerNetworkOnlyReads(t *testing.T) {
	t.Parallel()
	member := testnet.Daemon(t)
	member.Must("put", "a")
	client := testnet.Daemon(t, "--join", member.Addr(), "--client")
	must(t, client.Lists([]string{"a"}))
	expect(t, client.Run("put", "b"), 1, "client")
	expect(t, testnet.NewPeer(t).Launch("--join", member.Addr(), "--hybrid").Wait(), 1, "placement")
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
