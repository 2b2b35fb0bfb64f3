package streams

import (
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// appendShort is wire.Append for a limited connection. A frame longer than the
// relay's limit would fail however often it was sent, so it keeps only the first
// items of a batch. Any batch may be answered in part, and its sender then asks
// for the rest.
func appendShort(dst []byte, frame wire.Frame) ([]byte, error) {
	if scan, ok := frame.Message.(*wire.Scan); ok {
		short := *scan
		short.Budget = min(short.Budget, shortFrame)
		frame.Message = &short
	}
	for {
		out, err := wire.Append(dst, frame)
		if err != nil || len(out)-len(dst) <= shortFrame {
			return out, err
		}
		var shorter bool
		if frame.Message, shorter = firstHalf(frame.Message); !shorter {
			return out, nil
		}
		dst = out[:len(dst)]
	}
}

// firstHalf returns a copy of m with half of its items, if it is a batch of several.
func firstHalf(m wire.Message) (_ wire.Message, shorter bool) {
	switch m := m.(type) {
	case *wire.Find:
		cut := *m
		return &cut, halve(&cut.Targets)
	case *wire.Found:
		cut := *m
		return &cut, halve(&cut.Places)
	case *wire.Swap:
		cut := *m
		return &cut, halve(&cut.Relinks)
	case *wire.Walk:
		cut := *m
		return &cut, halve(&cut.Gaps)
	case *wire.Walked:
		cut := *m
		return &cut, halve(&cut.Views)
	case *wire.Inspected:
		cut := *m
		cut.More = true
		return &cut, halve(&cut.Nodes)
	case *wire.Fetch:
		cut := *m
		return &cut, halve(&cut.Reads)
	case *wire.Fetched:
		cut := *m
		if len(cut.Slices) == 1 {
			cut.Slices = []wire.Slice{cut.Slices[0]}
			return &cut, halveSlice(&cut.Slices[0])
		}
		return &cut, halve(&cut.Slices)
	case *wire.Deliver:
		cut := *m
		return &cut, halve(&cut.Parcels)
	case *wire.Delivered:
		cut := *m
		return &cut, halve(&cut.Receipts)
	}
	return firstHalfOfChange(m)
}

// firstHalfOfChange is firstHalf for the messages by which buckets are examined and changed.
func firstHalfOfChange(m wire.Message) (_ wire.Message, shorter bool) {
	switch m := m.(type) {
	case *wire.Examine:
		cut := *m
		return &cut, halve(&cut.Inquiries)
	case *wire.Examined:
		cut := *m
		return &cut, halve(&cut.Reports)
	case *wire.Vote:
		cut := *m
		return &cut, halve(&cut.Motions)
	case *wire.Voted:
		cut := *m
		return &cut, halve(&cut.Replies)
	case *wire.Pull:
		cut := *m
		return &cut, halve(&cut.Wants)
	case *wire.Pulled:
		cut := *m
		if len(cut.Differences) == 1 {
			d := cut.Differences[0]
			shorter = halveRows(&d.Rows, &d.Window)
			return &wire.Pulled{Differences: []wire.Difference{d}}, shorter
		}
		return &cut, halve(&cut.Differences)
	case *wire.Reserve:
		cut := *m
		return &cut, halve(&cut.Reservations)
	case *wire.Open:
		cut := *m
		return &cut, halve(&cut.Openings)
	case *wire.Introduce:
		cut := *m
		return &cut, halve(&cut.Introductions)
	}
	return nil, false
}

// halveSlice keeps the near half of a slice's records, and ends its window with them. The
// digest was of the whole window, so it goes: the reader then compares the records themselves.
func halveSlice(s *wire.Slice) (shorter bool) {
	shorter = halveRows(&s.Rows, &s.Window)
	s.Count, s.Digest = len(s.Records), wire.Digest{}
	return shorter
}

func halveRows(rows *wire.Rows, window *ring.Span) (shorter bool) {
	if len(rows.Records) < 2 {
		return false
	}
	reverse := records.KeyOf(rows.Records[1]).Less(records.KeyOf(rows.Records[0]))
	*rows = rows.Slice(0, len(rows.Records)/2)
	if last := records.KeyOf(rows.Records[len(rows.Records)-1]); reverse {
		window.From = last
	} else {
		*window = window.Intersect(ring.Span{To: last.After()})
	}
	return true
}

// shortPieces returns the first parcel of a request in pieces, if it is too long for a
// limited connection. Unlike a batch, a parcel cannot be answered in part.
func shortPieces(request wire.Message) []wire.Parcel {
	deliver, ok := request.(*wire.Deliver)
	if !ok || len(deliver.Parcels) == 0 {
		return nil
	}
	if pieces := splitParcel(deliver.Parcels[0]); len(pieces) > 1 {
		return pieces
	}
	return nil
}

func splitParcel(p wire.Parcel) []wire.Parcel {
	frame, err := wire.Append(nil, wire.Frame{Message: &wire.Deliver{Parcels: []wire.Parcel{p}}})
	if err != nil || len(frame) <= shortFrame || max(len(p.Records), len(p.Heads)) < 2 {
		return []wire.Parcel{p}
	}
	first, second := p, p
	first.Rows, second.Rows = p.Slice(0, len(p.Records)/2), p.Slice(len(p.Records)/2, len(p.Records))
	first.Heads, second.Heads = p.Heads[:len(p.Heads)/2], p.Heads[len(p.Heads)/2:]
	return append(splitParcel(first), splitParcel(second)...)
}

// deliverInPieces sends the pieces of a parcel in turn, and answers as the host would have
// for the whole: with all the verdicts, and the replica as it stood after the last.
func deliverInPieces(pieces []wire.Parcel, send func(wire.Message) (wire.Message, error)) (wire.Message, error) {
	var whole *wire.Delivered
	var verdicts []wire.Verdict
	for _, piece := range pieces {
		reply, err := send(&wire.Deliver{Parcels: []wire.Parcel{piece}})
		delivered, ok := reply.(*wire.Delivered)
		if !ok || len(delivered.Receipts) != 1 || len(delivered.Receipts[0].Verdicts) == 0 {
			return reply, err // silence, a refusal, or a replica that takes nothing
		}
		whole, verdicts = delivered, append(verdicts, delivered.Receipts[0].Verdicts...)
	}
	whole.Receipts[0].Verdicts = verdicts
	return whole, nil
}

func halve[T any](items *[]T) (shorter bool) {
	*items = (*items)[:len(*items)/2]
	return len(*items) > 0
}
