package folder

import (
	"cmp"
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// Users have folders and backups like those in testdata/format1, so every release
// must pass these tests. If one fails, mend the code and leave the fixtures alone.

const (
	owner = "12D3KooWAZf5a8Y2LnecMo1B1HhwHNNjp6Mxmx4kc2Nx32MCmWdh"
	host  = "12D3KooWCEdtFoqguAne1tJuSN3YQSjzz5UYuyrxUCuEoNAVMZj3"
	guest = "12D3KooWFRT1EyK92U8oH7vj51sSXWz2MdzzhHneiDdFbVTJAHVN"
)

type record struct {
	Name, Value, Publisher string

	NameBytes  []byte `json:"name_base64"`
	ValueBytes []byte `json:"value_base64"`
}

// published is what is left of a peer's own records: "deleted" and "expired" are not.
func published(by string) []record {
	return []record{
		{Name: "2026/rome/001.jpg", Value: "the Pantheon", Publisher: by},
		{Name: "a//b/../c", Publisher: by},
		{Name: "changed", Value: "new", Publisher: by},
		{Name: "lasting", Value: "until next century", Publisher: by},
		{NameBytes: []byte("\xff\x00/\x80"), ValueBytes: []byte("\x00\xff\n"), Publisher: by},
	}
}

func hosted() []record {
	return append(published(host), record{Name: "changed", Value: "the guest's", Publisher: guest})
}

func wantRecords(t *testing.T, listing testnet.Result, want []record) {
	t.Helper()
	got := make([]record, len(listing.Lines()))
	for i, line := range listing.Lines() {
		must(t, json.Unmarshal([]byte(line), &got[i]))
	}
	slices.SortFunc(want, func(a, b record) int {
		return cmp.Or(cmp.Compare(a.Name+string(a.NameBytes), b.Name+string(b.NameBytes)), cmp.Compare(a.Publisher, b.Publisher))
	})
	if !reflect.DeepEqual(got, want) {
		t.Errorf("listed %+v, want %+v", got, want)
	}
}

// resumes starts a bare daemon, and checks it by reading and by writing.
func resumes(t *testing.T, p *testnet.Peer, id string, replicas int, want []record) {
	t.Helper()
	wantPeer(t, p.Start(), id, replicas)
	// The records are signed for their network, which another peer verifies.
	wantRecords(t, testnet.NewPeer(t).Must("list", "--json", "--join", p.Addr()), want)
	p.Must("put", "changed", "newer")
	if got := p.Must("list", "changed", "--publisher", id).Stdout; got != "changed\tnewer\n" {
		t.Errorf("a new value does not supersede the stored one: %q", got)
	}
	if p.Process.Stop(); strings.Contains(p.Process.Stderr(), "damaged") {
		t.Errorf("something was not understood:\n%s", p.Process.Stderr())
	}
}

func wantPeer(t *testing.T, p *testnet.Peer, id string, replicas int) {
	t.Helper()
	if s := p.Status(); s.ID != id || s.Network != "photos" || s.Replicas != replicas {
		t.Errorf("the status is %+v, want %s in photos with %d replicas", s, id, replicas)
	}
}

func TestFormat1UnderOwnerPlacement(t *testing.T) {
	t.Parallel()
	resumes(t, fixture(t, "owner"), owner, 0, published(owner))
}

func TestFormat1UnderHybridPlacement(t *testing.T) {
	t.Parallel()
	p := fixture(t, "hybrid")
	resumes(t, p, host, 2, hosted())
	wantTombstones(t, p, map[string]string{"deleted": host, "withdrawn": guest})
}

func TestFormat1ConvertsToBucketsAndBack(t *testing.T) {
	t.Parallel()
	p := fixture(t, "hybrid")
	p.Amend("--bucket-size", "4").WaitStatus(func(s testnet.Status) bool { return s.Ready && s.Buckets > 0 && s.Unconverted == 0 })
	wantPeer(t, p, host, 2)
	wantRecords(t, testnet.NewPeer(t).Must("list", "--json", "--join", p.Addr()), hosted())
	p.Process.Stop()

	p.Amend("--buckets=false").WaitStatus(func(s testnet.Status) bool { return s.Ready && s.BucketSize == 0 })
	p.Process.Stop()
	resumes(t, p, host, 2, hosted())
	wantTombstones(t, p, map[string]string{"deleted": host, "withdrawn": guest})
}

func TestFormat1Backup(t *testing.T) {
	t.Parallel()
	p := testnet.NewPeer(t)
	p.Must("restore", filepath.Join("testdata", "format1", "hybrid.backup"))
	resumes(t, p, host, 2, hosted())
}

// A killed daemon leaves no checksums, and its last writes only in the log.
func TestFormat1AfterACrash(t *testing.T) {
	t.Parallel()
	p := fixture(t, "owner")
	must(t, os.Remove(filepath.Join(p.Dir, "store.sums")))
	resumes(t, p, owner, 0, published(owner))
}

func TestFormat1RemembersWhatItsContactSaid(t *testing.T) {
	t.Parallel()
	wantPeer(t, fixture(t, "joiner").Start(), guest, 2)
}

// wantTombstones looks into the store, since no listing shows a tombstone.
func wantTombstones(t *testing.T, p *testnet.Peer, publishers map[string]string) {
	f, err := folder.Dir(p.Dir).Open()
	must(t, err)
	defer func() { must(t, f.Close()) }()
	records, err := store.Open(t.Context(), f.Datastore(), "photos")
	must(t, err)
	for name, publisher := range publishers {
		id, err := peer.Decode(publisher)
		must(t, err)
		entry, _, err := records.Get(t.Context(), ring.Key{Name: name, Publisher: ring.PeerOf(string(id))})
		if must(t, err); !entry.Deleted {
			t.Fatalf("%q has no tombstone", name)
		}
		must(t, entry.Verify("photos"))
	}
}

func TestReplicasAreNotOpenedUnderOwnerPlacement(t *testing.T) {
	t.Parallel()
	p := fixture(t, "hybrid")
	result := p.Launch("--network", "photos").Process.Wait()
	if result.Code != 1 || !strings.Contains(result.Stderr, "--hybrid") {
		t.Fatalf("exit status %d: %s", result.Code, result.Stderr)
	}
	resumes(t, p, host, 2, hosted())
}
