package wire

import (
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/protocol"
)

// samples has one message of each kind.
func samples() []Message {
	var (
		p, q   = ring.PeerOf("peer-p"), ring.PeerOf("peer-q")
		rome   = ring.Key{Name: "2026/rome/001.jpg", Publisher: p, Host: p}
		rose   = ring.Key{Name: "2026/rose\xff", Publisher: p, Host: q}
		anchor = ring.Anchor(q)
		window = ring.Span{From: rome.After(), To: ring.End}
		hints  = []ring.Key{anchor, rose}
		record = protocol.Record{Name: rome.Name, Publisher: "peer-p", Seq: 7, Expires: time.Unix(1_800_000_000, 5), Value: []byte("hi"), Signature: []byte("sig")}
		tomb   = protocol.Record{Name: rose.Name, Publisher: "peer-q", Seq: 8, Deleted: true, Signature: []byte("sig"), PublicKey: []byte("key")}
		rows   = Rows{Records: []protocol.Record{record, tomb}, Ages: []time.Duration{0, time.Hour}}

		generation = descriptor.Generation{Number: 2, Born: 1_700_000_000_000, Nonce: 3, Origin: 4}
		voters     = descriptor.Voters{{Host: p, Store: 5}, {Host: q, Store: 6}}
		halves     = descriptor.Found(generation, []descriptor.Piece{{From: ring.FirstName, Voters: voters}, {From: rome.Before(), Voters: voters[1:]}}, ring.End)
		merge      = halves[0].Annex(halves[1], voters, time.Time{}, 0)
		bucket     = halves[0].ID()
		decided    = Replica{State: Decided, Leads: merge.Successors}
		ballot     = agree.Ballot{Round: 2, Host: p}
		profile    = Profile{Store: 5, Durable: true, Mode: Stopping, Started: 1_800_000_000_000, Uptime: time.Minute, Generation: generation, Membership: Settled}
	)
	return []Message{
		&Probe{Rumours: []ring.Peer{q}, ForGood: true},
		&Probed{Digest: 1 << 63, Merging: true, Clock: 1_800_000_000_000},
		&Find{Targets: []ring.Key{rome, rose.Before(), ring.Start, ring.End}, Wide: true, Linked: true},
		&Found{Places: []Place{{Node: rome, State: Live, Version: 300, Right: rose, Hints: hints}, {Node: rose, State: Rejoining}}},
		&Swap{Relinks: []Relink{{Node: rome, Version: 300, Right: rose}}},
		&Swapped{Outcomes: []Outcome{{Applied: true, Right: rose}, {}}},
		&Walk{Gaps: []Gap{{Left: anchor, Right: rose, Hints: []ring.Key{rome}, Asked: []ring.Peer{p, ring.PeerOf("peer-r")}}, {Left: rose, Right: anchor}}},
		&Walked{Views: []View{{First: ring.Anchor(p), Last: rome, FirstLive: true, Hints: hints}, {Skips: true}}},
		&Scan{Query: query.Query{Window: window, Reverse: true, Limit: 20, Brief: true}, Budget: 1 << 20, Linked: true},
		&Scanned{Window: window, Before: Item{Key: anchor, Right: rome}, Hints: hints, Unsure: true, Buckets: halves, Items: []Item{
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
		&Survey{Asker: profile, CatchingUp: true, Fresh: true, Missing: []ring.Peer{q}},
		&Meet{Member: true},
		&Surveyed{Profile: profile, Hosted: 9, Owed: 1, Voters: voters},
		&Subscribe{ID: 5, Query: query.Query{Window: window, Tombstones: true}, After: Position{Run: 3, At: 9}, Cancel: true},
		&Logged{Run: 3, From: 9, To: 20, Head: 21, Entries: []LogEntry{
			{At: 10, Kind: Ended, Bucket: bucket, Span: window, Buckets: decided.Leads}, {At: 12, Kind: Written, Bucket: bucket, Record: &tomb}, {At: 15, Kind: Moved, Span: window},
		}},
		&Notify{ID: 5, Log: Logged{Run: 3, From: 20, To: 22, Head: 22, Entries: []LogEntry{{At: 22, Kind: Withheld, Record: &tomb}}}},
		&Notified{Known: true, Taken: true},
		&Inventory{Window: window, At: Position{Run: 3, At: 9}, Changed: true},
		&Inventoried{Head: Position{Run: 3, At: 22}, Known: true, To: ring.End, Buckets: []descriptor.ID{bucket, {7}}, Ended: []descriptor.ID{{8}}},
		&Describe{Buckets: []descriptor.ID{bucket}},
		&Described{Buckets: decided.Leads},
		&Fetch{Reads: []Read{{Bucket: bucket, Query: query.Query{Window: window, Reverse: true, Limit: 20, Brief: true, Tombstones: true, Publishers: []ring.Peer{q}}, Tally: true, Salt: 4, Have: []uint32{1, 2}}}},
		&Fetched{Slices: []Slice{{Replica: Replica{State: Serving}, Window: window, Rows: rows, Count: 2, Digest: Digest{1, 2}, Hidden: Digest{3}, Shared: Bits{2}}, {Replica: decided}}},
		&Deliver{Parcels: []Parcel{{Bucket: bucket, Rows: rows, Copied: true}, {Bucket: bucket, Heads: []Head{{Key: rose.Before(), Seq: 8}}}}},
		&Delivered{Receipts: []Receipt{
			{Replica: Replica{State: Serving}, Horizon: time.Hour, Verdicts: []Verdict{{Standing: Stored}, {Standing: Superseded, Newer: &tomb}, {Standing: Unwritable, Reason: "full"}}},
			{Replica: decided},
		}},
		&Examine{Inquiries: []Inquiry{{Bucket: bucket, Sum: true, Own: &Digest{}}, {Window: window, Reverse: true}}},
		&Examined{Reports: []Report{{Replica: decided, Linked: true, Absorbed: true, Summed: true, Digest: Digest{1}, Load: Load{2, 300}, Behind: time.Second, Horizon: time.Hour}, {Replica: Replica{State: Relic}}, {Replica: Replica{State: Serving}, Same: true}}},
		&Vote{Motions: []Motion{{bucket, agree.Request{Ballot: ballot}}, {bucket, agree.Request{Step: agree.Accept, Ballot: ballot, Change: merge}}, {bucket, agree.Request{Step: agree.Decide, Change: &descriptor.Change{}}}}},
		&Voted{Replies: []agree.Reply{{Granted: true, Acceptor: agree.Acceptor{Promised: ballot, Accepted: ballot, Change: merge, Decided: true}}, {}}},
		&Pull{Wants: []Want{{Bucket: bucket, Window: window, Salt: 7, Have: []uint64{1, 1 << 63}}}},
		&Pulled{Differences: []Difference{{Window: window, Rows: rows, Shared: []byte{2}}, {}}},
		&Reserve{Reservations: []Reservation{{Source: halves[1], Span: window, Store: 5, Empty: true}}},
		&Open{Openings: []Opening{{Bucket: merge.Successors[0], Sources: halves}, {Bucket: halves[0], Recovery: true, Survivors: []Survivor{{q, bucket, generation}}}}},
		&Split{Cuts: []Cuts{{Bucket: bucket, At: []ring.Key{rome.Before(), rose.Before()}}}},
		&Introduce{Introductions: []Introduction{{Bucket: bucket, Other: halves[1]}}},
		&Acknowledged{Progress: []Progress{Declined, Working, Done}},
		&Hello{},
		&Welcome{Private: true, ExcludedFrom: [][32]byte{{1, 2}}, Networks: []Greeting{{Client: true, Lists: Lists{Allow: true}, Settings: Settings{Key: "key", Network: "photos", Replicas: 3, Alphabet: 2, Successors: 4, NamesUnderPublisher: true}}}},
		&Locate{Peer: "peer-q", KnownSeq: 6},
		&Located{PeerRecord: []byte("envelope"), Reach: scope.Private},
	}
}

func TestProtocolIDIsAsDocumented(t *testing.T) {
	// printf '3 2 3 false photos' | sha256sum
	const want = "/skipgraph/2.0.0/graph/78e4129d8ef7902446e2da2e9d2b4b75"
	if got := (Settings{Network: "photos", Replicas: 3, BucketSize: 256, Alphabet: 2, Successors: 3}).ProtocolID(); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
