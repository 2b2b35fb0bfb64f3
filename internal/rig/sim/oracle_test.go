package sim

import (
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

func TestTheOracleCatchesPlantedFaults(t *testing.T) {
	o := newOracle()
	key := func(name string) ring.Key { return ring.Key{Name: name, Publisher: ring.PeerOf("p")} }
	for _, write := range [][2]string{{"a", "1"}, {"b", "2"}, {"b", "3"}, {"c", "4"}, {"c", ""}} {
		o.end(o.begin(key(write[0]), write[1]), true)
	}
	o.begin(key("d"), "5") // under way, so it may be seen or not

	for _, test := range []struct {
		rows, complaint string
		holes           []ring.Span
	}{
		{rows: "a1 b3"},
		{rows: "a1 b3 d5"},
		{rows: "a1", holes: []ring.Span{{From: key("b"), To: key("c")}}},
		{rows: "a1", complaint: "is missing"},
		{rows: "b3", holes: []ring.Span{{From: key("b"), To: key("c")}}, complaint: "is missing"},
		{rows: "b3 a1", complaint: "out of order"},
		{rows: "a1 a1 b3", complaint: "repeated"},
		{rows: "a1 b2", complaint: "replaced or deleted"},
		{rows: "a1 b3 c4", complaint: "replaced or deleted"},
		{rows: "a9 b3", complaint: "never wrote"},
		{rows: "a1 b3 z1", complaint: "outside the window"},
	} {
		a := answer{began: o.tick(), window: ring.Span{From: ring.FirstName, To: key("x")}, holes: test.holes}
		for _, row := range strings.Fields(test.rows) {
			a.records = append(a.records, protocol.Record{Name: row[:1], Publisher: peer.ID("p"), Value: []byte(row[1:])})
		}
		err := o.judge(a, scope{current: anyKey, present: anyKey})
		if (err == nil) != (test.complaint == "") || err != nil && !strings.Contains(err.Error(), test.complaint) {
			t.Errorf("%q: got %v, want %q", test.rows, err, test.complaint)
		}
	}
}

func TestAStaleReadIsNotLinearizable(t *testing.T) {
	history := []Op{{Value: "1", Began: 1, Acked: 2}, {Value: "2", Began: 3, Acked: 9}, {Read: true, Value: "2", Began: 4, Acked: 5}}
	if !linearizable(history) || linearizable(append(history, Op{Read: true, Value: "1", Began: 6, Acked: 7})) {
		t.Error("a read may see a write that is under way, but no later read may then miss it")
	}
}

// Each fault is planted in every peer's replies, and some seed must expose it.
func TestScenariosCatchPlantedFaults(t *testing.T) {
	t.Parallel()
	served := map[ring.Key][]byte{}
	for name, fault := range map[string]func(wire.Message){
		"a host withholds a record": func(reply wire.Message) {
			if scanned, ok := reply.(*wire.Scanned); ok && len(scanned.Items) > 8 {
				scanned.Items[4].Payload = nil
			}
		},
		"a host serves a value that was replaced": func(reply wire.Message) {
			if scanned, ok := reply.(*wire.Scanned); ok {
				for i, item := range scanned.Items {
					if served[item.Key] == nil {
						served[item.Key] = item.Payload
					}
					scanned.Items[i].Payload = served[item.Key]
				}
			}
		},
		"an interval is overstated": func(reply wire.Message) {
			if scanned, ok := reply.(*wire.Scanned); ok && scanned.Before.Key.IsNode() {
				scanned.Before.Right, scanned.Hints = scanned.Before.Key, nil
			}
		},
	} {
		exposes := func(seed uint64) bool { return Scenario{Seed: seed, planted: fault}.Run().Err != nil }
		if !slices.ContainsFunc([]uint64{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12}, exposes) {
			t.Errorf("no seed noticed that %s", name)
		}
	}
}
