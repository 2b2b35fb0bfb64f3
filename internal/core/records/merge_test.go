package records

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env/envtest"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

var genuine = []byte("genuine")

func TestMerge(t *testing.T) {
	world := envtest.New(nil)
	version := func(seq uint64, changes ...func(*protocol.Record)) []byte {
		r := protocol.Record{Name: "a", Publisher: "publisher", Seq: seq, Value: fmt.Append(nil, "v", seq), Signature: genuine}
		for _, change := range changes {
			change(&r)
		}
		return r.AppendBody(nil)
	}
	forged := func(r *protocol.Record) { r.Signature = []byte("forged") }
	deleted := func(r *protocol.Record) { r.Deleted, r.Value = true, nil }
	expired := func(r *protocol.Record) { r.Expires = world.Time }
	expiring := func(r *protocol.Record) { r.Expires = world.Time.Add(time.Second) }
	valueless := func(r *protocol.Record) { *r = r.Brief() }
	invalid := func(r *protocol.Record) { r.Value = []byte("spam") }

	type copies map[string][]byte
	for why, test := range map[string]struct {
		copies       copies
		value, liars string
		checks       int
		hole         bool
	}{
		"equal copies cost one check":            {copies: copies{"x": version(1), "y": version(1), "z": version(1)}, value: "v1", checks: 1},
		"the highest number wins":                {copies: copies{"x": version(1), "y": version(3), "z": version(2)}, value: "v3", checks: 1},
		"the publisher's copy needs no check":    {copies: copies{"a": version(1), "publisher": version(1)}, value: "v1"},
		"nor does this peer's":                   {copies: copies{"a": version(1), "self": version(1)}, value: "v1"},
		"but a newer one beats it":               {copies: copies{"self": version(1), "x": version(2)}, value: "v2", checks: 1},
		"a forgery gives way to the next":        {copies: copies{"x": version(1), "y": version(9, forged)}, value: "v1", liars: "y", checks: 2},
		"forgeries alone may hide the record":    {copies: copies{"y": version(9, forged)}, liars: "y", checks: 1, hole: true},
		"so may a publisher's rubbish":           {copies: copies{"publisher": {0xff}}, liars: "publisher", hole: true},
		"a value that is withheld is a lie":      {copies: copies{"x": version(1), "y": version(1, valueless)}, value: "v1", liars: "y", checks: 1},
		"but not if it may have expired":         {copies: copies{"x": version(1), "y": version(2, expiring, valueless)}, checks: 1},
		"a copy with the value is preferred":     {copies: copies{"self": version(2, expiring, valueless), "y": version(2, expiring)}, value: "v2", checks: 1},
		"a tombstone hides older versions":       {copies: copies{"x": version(1), "y": version(2, deleted)}, checks: 1},
		"and gives way to newer ones":            {copies: copies{"x": version(3), "y": version(2, deleted)}, value: "v3", checks: 1},
		"an expired version hides older ones":    {copies: copies{"x": version(1), "y": version(2, expired)}, checks: 1},
		"so does one that the validator rejects": {copies: copies{"x": version(1), "y": version(2, invalid)}, checks: 1},
		"a node with no record is no copy":       {copies: copies{"x": nil, "y": version(1)}, value: "v1", checks: 1},
	} {
		var value, liars string
		checks := 0
		base := &Base{
			Local: member.NewLocal(member.Config{Self: ring.PeerOf("self"), Env: world, ReportMisbehaviour: func(p ring.Peer, _ string) { liars += p.ID() }}),
			Rules: Rules{
				Verify: func(r protocol.Record) error {
					checks++
					return map[bool]error{false: protocol.ErrInvalid}[bytes.Equal(r.Signature, genuine)]
				},
				Validate: func(r protocol.Record) error { return map[string]error{"spam": protocol.ErrInvalid}[string(r.Value)] },
			},
		}
		var nodes scan.Page
		for host, body := range test.copies {
			nodes.Items = append(nodes.Items, wire.Item{Key: ring.Key{Name: "a", Publisher: ring.PeerOf("publisher"), Host: ring.PeerOf(host)}, Payload: body})
		}
		slices.SortFunc(nodes.Items, func(a, b wire.Item) int { return a.Key.Compare(b.Key) })

		page := base.Merge(nodes, PageQuery{})
		for r := range page.Records {
			value += string(r.Value)
		}
		if value != test.value || liars != test.liars || checks != test.checks || len(page.Holes) > 0 != test.hole {
			t.Errorf("%s: got %q, liars %q and holes %v, after %d checks", why, value, liars, page.Holes, checks)
		}
	}
}

func TestSequenceNumbersGrowThoughTheClockGoesBack(t *testing.T) {
	var seq Sequence
	now := time.Unix(1000, 0)
	first := seq.Next(now)
	second := seq.Next(now.Add(-time.Hour))
	seq.Advance(second + 100)
	if third := seq.Next(now); first < uint64(now.UnixNano()) || second <= first || third <= second+100 {
		t.Errorf("got %d, %d, %d", first, second, third)
	}
}
