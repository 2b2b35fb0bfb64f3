package datastore

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

// A value that is shorter than protocol.MaxValue is its record's, unchanged. A record of just
// that length is the head of a longer one: a random ID, the length, and the first bytes. The
// rest is in parts that are named by the ID, and are never changed.
const (
	idSize     = 16
	headerSize = idSize + 4
)

func isHead(stored []byte) bool { return len(stored) == protocol.MaxValue }

func sizeOf(stored []byte) int {
	if isHead(stored) {
		return int(binary.BigEndian.Uint32(stored[idSize:]))
	}
	return len(stored)
}

// partsOf returns the names of the parts that a record leads to, in order.
func (d *Datastore) partsOf(stored []byte) (names []string) {
	for at := len(stored) - headerSize; isHead(stored) && at < sizeOf(stored); at += protocol.MaxValue {
		names = append(names, fmt.Sprintf("%s#%x/%d", d.prefix, stored[:idSize], len(names)))
	}
	return names
}

func (d *Datastore) split(value []byte) (stored []byte, parts []overlay.Entry) {
	if len(value) < protocol.MaxValue {
		return value, nil
	}
	stored = make([]byte, protocol.MaxValue)
	rand.Read(stored[:idSize])
	binary.BigEndian.PutUint32(stored[idSize:], uint32(len(value)))
	rest, names := value[copy(stored[headerSize:], value):], d.partsOf(stored)
	for part := range slices.Chunk(rest, protocol.MaxValue) {
		parts = append(parts, overlay.Entry{Name: names[len(parts)], Value: part})
	}
	return stored, parts
}

// valueOf returns a record's whole value, or a later one if its parts have just been replaced.
func (d *Datastore) valueOf(ctx context.Context, r overlay.Record) ([]byte, error) {
	for isHead(r.Value) {
		parts, err := d.node.GetMany(ctx, d.partsOf(r.Value), d.own)
		if err != nil {
			return nil, err
		}
		value := slices.Clone(r.Value[headerSize:])
		for _, part := range parts {
			value = append(value, part.Value...)
		}
		if len(value) == sizeOf(r.Value) {
			return value, nil
		}
		read := r.Seq
		if r, err = d.record(ctx, r.Name); err != nil {
			return nil, err
		}
		if r.Seq == read {
			return nil, fmt.Errorf("parts of the value of %q have been deleted; put it again", r.Name)
		}
	}
	return r.Value, nil
}
