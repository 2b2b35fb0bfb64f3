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

	bucketHost  = "12D3KooWD5Thuj8qxAMUEgAP13v6uH3EBFfPPnqf9ep1zKFcgZkt"
	bucketGuest = "12D3KooWJPDT9QjHGsJrDLDXGRBjyMTe1zFvjMKPpB4mqEemRiWr"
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

// stored is what a fixture must open as.
type stored struct {
	id                   string
	guest                string // who published there, and has gone
	guestWasMember       bool
	replicas, bucketSize int
}

var fixtures = map[string]stored{
	"owner":   {id: owner},
	"hybrid":  {id: host, guest: guest, guestWasMember: true, replicas: 2, bucketSize: 256}, // it has no buckets until it is opened
	"buckets": {id: bucketHost, guest: bucketGuest, replicas: 2, bucketSize: 4},
}

func (s stored) records() []record {
	if s.guest == "" {
		return published(s.id)
	}
	return append(published(s.id), record{Name: "changed", Value: "the guest's", Publisher: s.guest})
}

func wantRecords(t *testing.T, listing testnet.Result, want []record) {
	t.Helper()
	rows := slices.DeleteFunc(listing.Lines(), func(line string) bool { return strings.Contains(line, `"partial":true`) })
	got := make([]record, len(rows))
	for i, line := range rows {
		must(t, json.Unmarshal([]byte(line), &got[i]))
	}
	slices.SortFunc(want, func(a, b record) int {
		return cmp.Or(cmp.Compare(a.Name+string(a.NameBytes), b.Name+string(b.NameBytes)), cmp.Compare(a.Publisher, b.Publisher))
	})
	if !reflect.DeepEqual(got, want) {
		t.Errorf("listed %+v, want %+v", got, want)
	}
}

// resumes starts a daemon, and checks it by reading and by writing.
func resumes(t *testing.T, p *testnet.Peer, want stored, flags ...string) {
	t.Helper()
	wantPeer(t, p.Launch(flags...), want)
	if want.guestWasMember {
		givesUpOn(t, p, want)
	}
	p.WaitStatus(func(s testnet.Status) bool { return s.Ready && s.Unconverted == 0 })
	// The records are signed for their network, which another peer verifies.
	wantRecords(t, testnet.NewPeer(t).Must("list", "--json", "--join", p.Contact()), want.records())
	p.Must("put", "changed", "newer")
	if got := p.Must("list", "changed", "--publisher", want.id).Stdout; got != "changed\tnewer\n" {
		t.Errorf("a new value does not supersede the stored one: %q", got)
	}
	if p.Process.Stop(); strings.Contains(p.Process.Stderr(), "damaged") {
		t.Errorf("something was not understood:\n%s", p.Process.Stderr())
	}
	if format, err := os.ReadFile(filepath.Join(p.Dir, "format")); strings.TrimSpace(string(format)) != "2" {
		t.Errorf("the folder's format is %q, %v", format, err)
	}
	if want.guest != "" {
		wantTombstones(t, p, map[string]string{"deleted": want.id, "withdrawn": want.guest})
	}
}

// givesUpOn recovers a peer whose upgrade waits for the rows of a member that will never return.
func givesUpOn(t *testing.T, p *testnet.Peer, want stored) {
	t.Helper()
	listing := p.Run("list", "--json")
	if wantRecords(t, listing, want.records()); listing.Code != 3 || !strings.Contains(listing.Stderr, want.guest) {
		t.Errorf("without the other member, list gave exit status %d: %s", listing.Code, listing.Stderr)
	}
	p.Must("recover")
}

func wantPeer(t *testing.T, p *testnet.Peer, want stored) {
	t.Helper()
	opened := func(s testnet.Status) bool { return s.Placement != "unknown" }
	if s := p.WaitStatus(opened); s.ID != want.id || s.Network != "photos" || s.Replicas != want.replicas || s.BucketSize != want.bucketSize {
		t.Errorf("the status is %+v, want %+v in photos", s, want)
	}
}

// withEachFixture runs a test in parallel on a copy of each folder that has a store.
func withEachFixture(t *testing.T, test func(t *testing.T, p *testnet.Peer, want stored)) {
	t.Parallel()
	for name, want := range fixtures {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, fixture(t, name), want)
		})
	}
}

func TestFormat1(t *testing.T) {
	withEachFixture(t, func(t *testing.T, p *testnet.Peer, want stored) { resumes(t, p, want) })
}

func TestFormat1ThatIsKilledAsItIsUpgraded(t *testing.T) {
	withEachFixture(t, func(t *testing.T, p *testnet.Peer, want stored) {
		p.Launch().Status()
		p.Process.Kill()
		resumes(t, p, want)
	})
}

// A killed daemon leaves no checksums, and its last writes only in the log.
func TestFormat1AfterACrash(t *testing.T) {
	withEachFixture(t, func(t *testing.T, p *testnet.Peer, want stored) {
		must(t, os.Remove(filepath.Join(p.Dir, "store.sums")))
		resumes(t, p, want)
	})
}

// A file stands for all settings, and this one has no word of the placement.
func TestFormat1KeepsItsPlacement(t *testing.T) {
	withEachFixture(t, func(t *testing.T, p *testnet.Peer, want stored) {
		other := "--owner"
		if want.replicas == 0 {
			other = "--hybrid"
		}
		if result := p.Launch(other).Process.Wait(); result.Code != 2 || !strings.Contains(result.Stderr, "placement") {
			t.Fatalf("with %s: exit status %d: %s", other, result.Code, result.Stderr)
		}
		config := filepath.Join(t.TempDir(), "peer.toml")
		must(t, os.WriteFile(config, []byte(`network = "photos"`), 0o600))
		resumes(t, p, want, "--config", config)
	})
}

func TestFormat1ConvertsToBucketsOfAGivenSize(t *testing.T) {
	t.Parallel()
	want := fixtures["hybrid"]
	want.bucketSize = 4
	resumes(t, fixture(t, "hybrid"), want, "--bucket-size", "4")
}

func TestFormat1ThatWasConvertedBackConvertsAgain(t *testing.T) {
	t.Parallel()
	p := fixture(t, "hybrid")
	settings := `{"network": "photos", "listen": ["` + testnet.Loopback + `"], "hybrid": true, "replicas": 2, "no_buckets": true}`
	must(t, os.WriteFile(filepath.Join(p.Dir, "settings.json"), []byte(settings), 0o600))
	resumes(t, p, fixtures["hybrid"])
}

func TestFormat1Backups(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"hybrid", "buckets"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := testnet.NewPeer(t)
			p.Must("restore", filepath.Join("testdata", "format1", name+".backup"))
			resumes(t, p, fixtures[name])
		})
	}
}

// Only its peer.json has the number of replicas, and its contact cannot be reached.
func TestFormat1RemembersWhatItsContactSaid(t *testing.T) {
	t.Parallel()
	p := fixture(t, "joiner")
	must(t, os.CopyFS(filepath.Join(p.Dir, "store"), os.DirFS(filepath.Join("testdata", "format1", "hybrid", "store"))))
	wantPeer(t, p.Launch(), stored{id: guest, replicas: 2, bucketSize: 256})
}

// Alone, it would answer that the network has no records.
func TestFormat1ThatLostItsStoreWaitsForItsContact(t *testing.T) {
	t.Parallel()
	p := fixture(t, "joiner").Launch()
	p.Process.WaitOutput("waiting for the member " + host)
	wantFailure(t, p.Run("list", "--timeout", "1s"), "waiting")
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
