package daemon_test

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func restartWith(t *testing.T, p *testnet.Peer, flags ...string) {
	t.Helper()
	p.Process.Stop()
	p.Amend(flags...).WaitStatus(func(s testnet.Status) bool { return s.Ready })
}

func awaitConverted(t *testing.T, peers []*testnet.Peer, size int, names []string) {
	t.Helper()
	for _, p := range peers {
		p.WaitStatus(func(s testnet.Status) bool {
			return s.Ready && s.Members == len(peers) && s.BucketSize == size && s.Unconverted == 0 && s.Network == "photos"
		})
	}
	awaitSettled(t, peers, names)
}

// abandonedNetwork is a hybrid network whose publisher has deleted some names, and gone.
// Four members are more than a record's hosts, so none has all.
func abandonedNetwork(t *testing.T) (peers []*testnet.Peer, names []string) {
	peers, names = testnet.Cluster(t, 4, "--network", "photos", "--hybrid"), numbered(200)
	publisher := testnet.Daemon(t, "--join", peers[0].Addr(), "--client")
	deal(t, []*testnet.Peer{publisher}, names)
	publisher.Must("delete", "--prefix", "name/00000")
	publisher.Process.Stop()
	return peers, names[10:]
}

func TestARollingConversionAndBack(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	peers, names := abandonedNetwork(t)
	last := peers[0]
	last.Must("put", "withdrawn")

	// The founder goes last, so the others start while their contact has other settings.
	for _, p := range slices.Backward(peers) {
		if p == last { // the converted members have the record, and have not heard of this
			last.Must("delete", "withdrawn")
		}
		restartWith(t, p, "--bucket-size", "16")
	}
	awaitConverted(t, peers, 16, names)

	peers[1].Must("put", "written in buckets")
	peers[1].Must("put", "withdrawn in buckets")
	peers[1].Must("delete", "withdrawn in buckets")
	for _, p := range peers {
		restartWith(t, p, "--buckets=false")
	}
	awaitConverted(t, peers, 0, append(names, "written in buckets"))
}

func TestAConversionOfAllAtOnceAndItsBackup(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	peers, names := abandonedNetwork(t)
	for _, p := range peers {
		p.Process.Stop()
	}
	for _, p := range peers {
		p.Amend("--bucket-size", "16")
	}
	awaitConverted(t, peers, 16, names)

	original, backup := peers[2], filepath.Join(t.TempDir(), "backup")
	original.Must("put", "withdrawn after the backup")
	original.Must("backup", backup)
	original.Must("delete", "withdrawn after the backup")
	original.Process.Stop()
	peers[2] = testnet.NewPeer(t)
	peers[2].Must("restore", backup)
	peers[2].Start()
	awaitConverted(t, peers, 16, names)
}

func TestBucketsAreLearnedAndAWrongSizeIsNamed(t *testing.T) {
	t.Parallel()
	peers := testnet.Cluster(t, 2, "--bucket-size", "8")
	peers[0].Must("put", "a")
	if status := peers[1].Must("status").Stdout; !strings.Contains(status, "hybrid, 3 replicas, in buckets of up to 8 records") {
		t.Errorf("the joiner's status is\n%s", status)
	}
	stranger, addr := testnet.NewPeer(t), peers[0].Addr()
	must(t, stranger.Lists([]string{"a"}, "--join", addr))
	expect(t, stranger.Launch("--bucket-size", "1").Process.Wait(), 2, "--bucket-size must be from 2 to 4096")
	expect(t, stranger.Launch("--join", addr, "--bucket-size", "9").Process.Wait(), 1, "the bucket size is 8 there and 9 here")
	for _, p := range peers {
		p.Process.Stop()
		expect(t, p.Amend("--bucket-size", "9").Process.Wait(), 1, "bucket size", "is 8, not 9")
	}
}

func TestAFounderDoesNotDropOutOfBuckets(t *testing.T) {
	t.Parallel()
	p := testnet.Daemon(t, "--network", "photos", "--buckets")
	p.Must("put", "kept")
	p.Process.Stop()
	expect(t, p.Launch("--network", "photos", "--max-storage", "1GB").Process.Wait(), 1, "add --buckets")
	must(t, p.Start("--network", "photos", "--max-storage", "1GB", "--buckets").Lists([]string{"kept"}))
}

func TestOwnerPlacementIsNotConverted(t *testing.T) {
	t.Parallel()
	for _, p := range testnet.Cluster(t, 2) {
		p.Process.Stop()
		expect(t, p.Amend("--buckets").Process.Wait(), 1, "owner placement, which cannot be converted")
		if s := p.Start().Status(); s.Replicas != 0 {
			t.Errorf("it resumed as %+v", s)
		}
	}
}
