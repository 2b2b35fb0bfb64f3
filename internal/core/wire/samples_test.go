package wire

import (
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/protocol"
)

// samples has one message of each kind.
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
		&Scan{Query: query.Query{Window: window, Reverse: true, Limit: 20, Brief: true}, Budget: 1 << 20, Linked: true},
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
		&Survey{},
		&Holdings{Epoch: 4, Horizon: time.Unix(1_700_000_000, 1), Hosted: 9},
		&Subscribe{ID: 5, Window: window, Cancel: true},
		&Subscribed{Known: true},
		&Notify{ID: 5, Changed: []ring.Span{window, {From: ring.FirstName, To: rome}}},
		&Fetch{Reads: []Read{{Start: rome.Before(), Query: query.Query{Window: window, Reverse: true, Limit: 20, Brief: true, Tombstones: true, Publishers: []ring.Peer{q}}, Intent: Fence, Tally: true}}},
		&Fetched{Epoch: 4, Slices: []Slice{{Replica: replica, Window: window, Records: []protocol.Record{record, tomb}, Count: 2, Digest: Digest{1, 2}}, {}}},
		&Deliver{Parcels: []Parcel{{Start: ring.FirstName, Records: []protocol.Record{record}}, {Start: rome.Before(), Heads: []Head{{Key: rose.Before(), Seq: 8}}}}},
		&Delivered{Epoch: 4, Receipts: []Receipt{{Replica: replica, Verdicts: []Verdict{{Standing: Stored}, {Standing: Superseded, Newer: &tomb}, {Standing: Refused, Reason: "full"}}}}},
		&Hello{},
		&Welcome{ExcludedFrom: [][32]byte{{1, 2}}, Networks: []Greeting{{Client: true, Settings: Settings{Network: "photos", Replicas: 3, Alphabet: 2, Successors: 4, NamesUnderPublisher: true}}}},
		&Locate{Peer: "peer-q", KnownSeq: 6},
		&Located{PeerRecord: []byte("envelope"), Reach: scope.Private},
	}
}

func TestProtocolIDIsAsDocumented(t *testing.T) {
	// printf '3 256 2 3 false photos' | sha256sum
	const want = "/skipgraph/2.0.0/graph/c9c7d020af801548b02cc32a11258bea"
	if got := (Settings{Network: "photos", Replicas: 3, BucketSize: 256, Alphabet: 2, Successors: 3}).ProtocolID(); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
