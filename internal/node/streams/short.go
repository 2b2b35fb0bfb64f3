package streams

import (
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// appendShort is wire.Append for a limited connection. A frame longer than the
// relay's limit would fail however often it was sent, so it keeps only the first
// items of a batch. Any batch may be answered in part, and its sender then asks
// for the rest.
func appendShort(dst []byte, frame wire.Frame) ([]byte, error) {
	if scan, ok := frame.Message.(*wire.Scan); ok {
		short := *scan
		short.MaxBytes = min(short.MaxBytes, shortFrame)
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
	case *wire.Offer:
		cut := *m
		return &cut, halve(&cut.Records)
	case *wire.Survey:
		cut := *m
		return &cut, halve(&cut.Heads)
	}
	return nil, false
}

func halve[T any](items *[]T) (shorter bool) {
	*items = (*items)[:len(*items)/2]
	return len(*items) > 0
}
