package owner

import (
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/env/envtest"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

func TestWhatANodeGivesAReader(t *testing.T) {
	world := envtest.New(nil)
	genuine := protocol.Record{Name: "a", Publisher: "publisher", Seq: 1, Value: []byte("v"), Signature: []byte("sig")}
	expired, spam := genuine, genuine
	expired.Expires, spam.Value = world.Time, []byte("spam")

	for why, test := range map[string]struct {
		host, value string
		payload     []byte
		liar, hole  bool
	}{
		"its publisher's record":       {host: "publisher", payload: genuine.AppendBody(nil), value: "v"},
		"a node with no record":        {host: "publisher"},
		"a record that has expired":    {host: "publisher", payload: expired.AppendBody(nil)},
		"one that a validator rejects": {host: "publisher", payload: spam.AppendBody(nil)},
		"another publisher's record":   {host: "other", payload: genuine.AppendBody(nil), liar: true},
		"rubbish":                      {host: "publisher", payload: []byte{0xff}, liar: true, hole: true},
		"a value that is withheld":     {host: "publisher", payload: genuine.Brief().AppendBody(nil), liar: true, hole: true},
	} {
		value, liar := "", false
		base := &records.Base{
			Local: member.NewLocal(member.Config{Self: ring.PeerOf("self"), Env: world, ReportMisbehaviour: func(ring.Peer, string) { liar = true }}),
			DB:    records.NewDB(nil, world, records.Quota{}, records.Settings{}),
			Rules: records.Rules{Validate: func(r protocol.Record) error { return map[string]error{"spam": protocol.ErrInvalid}[string(r.Value)] }},
		}
		node := ring.Key{Name: "a", Publisher: ring.PeerOf("publisher"), Host: ring.PeerOf(test.host)}
		page := pageOf(base, scan.Page{Items: []wire.Item{{Key: node, Payload: test.payload}}}, records.PageQuery{})
		for r := range page.Records {
			value += string(r.Value)
		}
		if hole := len(page.Holes) > 0; value != test.value || liar != test.liar || hole != test.hole {
			t.Errorf("%s: got %q, a liar: %t, a hole: %t", why, value, liar, hole)
		}
	}
}
