package streams

import (
	"crypto/rand"
	"fmt"
	"slices"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// bulkyRecords returns records of 1 kB in order.
func bulkyRecords(n int) (list []protocol.Record) {
	for i := range n {
		value := make([]byte, 1000)
		rand.Read(value)
		list = append(list, protocol.Record{Name: fmt.Sprintf("%03d", i), Publisher: "p", Seq: uint64(i + 1), Value: value})
	}
	return list
}

func TestAShortenedSliceCoversOnlyTheRecordsThatItKeeps(t *testing.T) {
	window := ring.Span{From: ring.FirstName, To: ring.End}
	for _, reverse := range []bool{false, true} {
		all := bulkyRecords(100)
		if reverse {
			slices.Reverse(all)
		}
		whole := &wire.Fetched{Slices: []wire.Slice{{Window: window, Rows: wire.Rows{Records: all}, Count: len(all), Digest: wire.Digest{1}}}}
		cut := shortened(whole).(*wire.Fetched).Slices[0]
		if len(cut.Records) != 12 || cut.Count != 12 || cut.Digest != (wire.Digest{}) || whole.Slices[0].Window != window {
			t.Errorf("reverse %t: %d records are left, counted as %d, or the original has changed", reverse, len(cut.Records), cut.Count)
		}
		for i, record := range all {
			if kept := i < len(cut.Records); cut.Window.Contains(records.KeyOf(record)) != kept {
				t.Errorf("reverse %t: the window %v is wrong about record %d", reverse, cut.Window, i)
			}
		}
	}
}

func TestAParcelInPiecesIsAnsweredAsAWhole(t *testing.T) {
	all := bulkyRecords(100)
	pieces := shortPieces(&wire.Deliver{Parcels: []wire.Parcel{{Rows: wire.Rows{Records: all}}}})
	host := func(changeAt string, change func(*wire.Delivered)) func(wire.Message) (wire.Message, error) {
		return func(m wire.Message) (wire.Message, error) {
			reply := &wire.Delivered{Receipts: make([]wire.Receipt, 1)}
			piece := m.(*wire.Deliver).Parcels[0].Records
			for _, record := range piece {
				reply.Receipts[0].Verdicts = append(reply.Receipts[0].Verdicts, wire.Verdict{Reason: record.Name})
			}
			if piece[0].Name == changeAt {
				change(reply)
			}
			return reply, nil
		}
	}
	verdicts := func(m wire.Message, _ error) []wire.Verdict { return m.(*wire.Delivered).Receipts[0].Verdicts }

	got := verdicts(deliverInPieces(pieces, host("", nil)))
	if len(pieces) != 8 || !slices.EqualFunc(got, all, func(v wire.Verdict, r protocol.Record) bool { return v.Reason == r.Name }) {
		t.Errorf("%d pieces gave the verdicts %v", len(pieces), got)
	}
	if got := verdicts(deliverInPieces(pieces, host("050", func(d *wire.Delivered) { d.Receipts[0].Verdicts = nil }))); got != nil {
		t.Errorf("a replica that stopped taking records gave %d verdicts", len(got))
	}
}
