package wire

import (
	"bytes"
	"flag"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/protocol"
)

var recordNew = flag.Bool("record", false, "record the samples that have no file in testdata/format1 yet")

// samples has one message of each kind. The files in testdata/format1 were
// recorded from them, and are never changed: every release must read them so.
func samples() []Message {
	var (
		p, q    = ring.PeerOf("peer-p"), ring.PeerOf("peer-q")
		rome    = ring.Key{Name: "2026/rome/001.jpg", Publisher: p, Host: p}
		rose    = ring.Key{Name: "2026/rose\xff", Publisher: p, Host: q}
		anchor  = ring.Anchor(q)
		window  = ring.Span{From: rome.After(), To: ring.End}
		replica = Replica{State: Ready, End: rose.Before(), Siblings: []ring.Peer{p, q}}
		hints   = []ring.Key{anchor, rose}
		record  = protocol.Record{Name: rome.Name, Publisher: "peer-p", Seq: 7, Expires: time.Unix(1_800_000_000, 5), Value: []byte("hi"), Signature: []byte("sig")}
		tomb    = protocol.Record{Name: rose.Name, Publisher: "peer-q", Seq: 8, Deleted: true, Signature: []byte("sig"), PublicKey: []byte("key")}
	)
	return []Message{
		&Probe{Rumours: []ring.Peer{q}, ForGood: true},
		&Probed{Digest: 1 << 63, Merging: true},
		&Find{Targets: []ring.Key{rome, rose.Before(), ring.Start, ring.End}, Wide: true, Linked: true},
		&Found{Places: []Place{{Node: rome, State: Live, Version: 300, Right: rose, Hints: hints}, {Node: rose, State: Rejoining}}},
		&Swap{Relinks: []Relink{{Node: rome, Version: 300, Right: rose}}},
		&Swapped{Outcomes: []Outcome{{Applied: true, Right: rose}, {}}},
		&Walk{Gaps: []Gap{{Left: anchor, Right: rose, Hints: []ring.Key{rome}, Asked: []ring.Peer{p, ring.PeerOf("peer-r")}}, {Left: rose, Right: anchor}}},
		&Walked{Views: []View{{First: ring.Anchor(p), Last: rome, FirstLive: true, Hints: hints}, {Skips: true}}},
		&Scan{Window: window, Reverse: true, Want: 20, MaxBytes: 1 << 20, Brief: true, Linked: true},
		&Scanned{Window: window, Before: Item{Key: anchor, Right: rome}, Hints: hints, Unsure: true, Items: []Item{
			{Key: rome, Right: rose, Payload: []byte("body")}, {Key: rose, Right: anchor},
		}},
		&ScannedEach{Answers: []Scanned{
			{Window: window, Items: []Item{{Key: rome, Right: rose, Payload: []byte("body")}}, Hints: []ring.Key{anchor}},
			{Window: window, Before: Item{Key: anchor, Right: rome}, Unsure: true, Partitioned: []ring.Peer{q}},
		}},
		&Compare{Window: window, Digest: 99},
		&Compared{Same: true, To: ring.End, Pairs: []Pair{{Left: rome, Right: rose}}},
		&Gone{},
		&Inspect{Window: window, Limit: 50},
		&Inspected{More: true, Total: 2, Nodes: []NodeLinks{{Key: rome, State: Leaving, Owns: rose, Left: []ring.Key{anchor, {}}, Right: []ring.Key{rose}}}},
		&Offer{Records: []protocol.Record{record, record.Brief(), tomb}},
		&Survey{Heads: []Head{{Key: rome.Before(), Seq: 7}}},
		&Holdings{Epoch: 4, Horizon: time.Unix(1_700_000_000, 1), Verdicts: []Verdict{{Standing: Linked}, {Standing: Superseded, Newer: &tomb}, {Standing: Refused, Reason: "full"}}},
		&Subscribe{ID: 5, Window: window, Cancel: true},
		&Subscribed{Known: true},
		&Notify{ID: 5, Changed: []ring.Span{window, {From: ring.FirstName, To: rome}}},
		&Release{Last: Head{Key: rome.Before(), Seq: 7}},
		&Fetch{Reads: []Read{{Start: rome.Before(), Window: window, Intent: Fence, Reverse: true, Want: 20, Tally: true, Brief: true, Tombstones: true, Publishers: []ring.Peer{q}}}},
		&Fetched{Epoch: 4, Slices: []Slice{{Replica: replica, Window: window, Records: []protocol.Record{record, tomb}, Count: 2, Digest: Digest{1, 2}}, {}}},
		&Deliver{Parcels: []Parcel{{Start: ring.FirstName, Records: []protocol.Record{record}}, {Start: rome.Before(), Heads: []Head{{Key: rose.Before(), Seq: 8}}}}},
		&Delivered{Epoch: 4, Receipts: []Receipt{{Replica: replica, Verdicts: []Verdict{{Standing: Linked}, {Standing: Superseded, Newer: &tomb}}}}},
		&Hello{},
		&Welcome{ExcludedFrom: [][32]byte{{1, 2}}, Networks: []Greeting{{Client: true, Settings: Settings{Network: "photos", Replicas: 3, Alphabet: 2, Successors: 4, NamesUnderPublisher: true}}}},
		&Locate{Peer: "peer-q", KnownSeq: 6},
		&Located{PeerRecord: []byte("envelope"), Reach: scope.Private},
	}
}

func TestRecordedFramesOfFormat1(t *testing.T) {
	for _, want := range samples() {
		path := filepath.Join("testdata", "format1", want.Kind()+".bin")
		if _, err := os.Stat(path); err != nil && *recordNew {
			if err := os.WriteFile(path, encode(t, want), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		recorded, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		if got, _, err := Decode(unframe(t, recorded)); !reflect.DeepEqual(got.Message, want) {
			t.Errorf("%s reads as %+v, %v; want %+v", path, got.Message, err, want)
		}
		if sent := encode(t, want); !bytes.Equal(sent, recorded) {
			t.Errorf("%s is now sent as %x, and was %x", path, sent, recorded)
		}
	}
}

func TestPendingReportsAreCarried(t *testing.T) {
	window := ring.SpanOfName("rome")
	for _, want := range []Message{&Subscribe{ID: 5, Window: window, Pending: true}, &Subscribed{Known: true, Pending: []ring.Span{window}}} {
		if got, _, err := Decode(unframe(t, encode(t, want))); !reflect.DeepEqual(got.Message, want) {
			t.Errorf("got %+v, %v; want %+v", got.Message, err, want)
		}
	}
}

func TestProtocolIDOfFormat1(t *testing.T) {
	// printf '0 2 3 false photos' | sha256sum
	const want = "/skipgraph/1.0.0/graph/fd0bc58567cff9fe2fcf16b5bec63821"
	if got := (Settings{Network: "photos", Alphabet: 2, Successors: 3}).ProtocolID(); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
