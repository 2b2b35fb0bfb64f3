// Package store keeps a peer's records, in a go-datastore or in memory.
package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

var (
	// ErrFormat means that the datastore was written in a format that this
	// release does not know.
	ErrFormat = errors.New("unknown store format")
	// ErrDamaged means that a stored entry cannot be read.
	ErrDamaged = errors.New("the store is damaged")
)

// Entry is a record with what this peer has to remember about it.
type Entry struct {
	protocol.Record
	// Hosted is set if the record has a node in the graph at this peer.
	Hosted bool
	// Since is the peer's running time when the record was stored.
	Since time.Duration
}

// Store holds one network's entries, one for each name and publisher. It is safe
// for concurrent use. The bytes that it returns must not be changed.
type Store struct{ rows table }

// table is where the encoded entries lie.
type table interface {
	write(ctx context.Context, puts []row, deletes []rowKey) error
	// read returns nil for a row that is absent.
	read(ctx context.Context, key rowKey) ([]byte, error)
	all(ctx context.Context) iter.Seq2[row, error]
	meta(ctx context.Context, name string) ([]byte, error)
	setMeta(ctx context.Context, name string, value []byte) error
}

type rowKey struct {
	name      string
	publisher ring.Peer
}

// row is an encoded Entry: a byte for Hosted, a varint for Since, and the body.
type row struct {
	key   rowKey
	value []byte
}

func rowKeyOf(k ring.Key) rowKey { return rowKey{k.Name, k.Publisher} }

// Open returns the store of one network in ds, which the caller goes on owning.
// With a nil ds the entries are kept in memory. A bare MapDatastore gets a lock;
// any other ds must be safe for concurrent use.
func Open(ctx context.Context, ds datastore.Batching, network string) (*Store, error) {
	if ds == nil {
		return &Store{newMemoryTable()}, nil
	}
	if _, unlocked := ds.(*datastore.MapDatastore); unlocked {
		ds = dssync.MutexWrap(ds)
	}
	rows, err := openDatastoreTable(ctx, ds, network)
	if err != nil {
		return nil, err
	}
	return &Store{rows}, nil
}

// Write stores puts and then removes deletes, in one batch that is on disk when
// Write returns. The keys' hosts are ignored.
func (s *Store) Write(ctx context.Context, puts []Entry, deletes []ring.Key) error {
	if len(puts)+len(deletes) == 0 {
		return nil
	}
	rows := make([]row, len(puts))
	var scratch []byte
	for i, entry := range puts {
		// What could not be read back must not be written.
		if err := errors.Join(protocol.CheckName(entry.Name), protocol.CheckValue(entry.Value)); err != nil {
			return err
		}
		scratch = entry.appendTo(scratch[:0])
		rows[i] = row{rowKey{entry.Name, ring.PeerOf(string(entry.Publisher))}, slices.Clone(scratch)}
	}
	keys := make([]rowKey, len(deletes))
	for i, k := range deletes {
		keys[i] = rowKeyOf(k)
	}
	if err := s.rows.write(ctx, rows, keys); err != nil {
		return fmt.Errorf("writing to the store: %w", err)
	}
	return nil
}

// Get returns the entry of k's name and publisher, if there is one.
func (s *Store) Get(ctx context.Context, k ring.Key) (Entry, bool, error) {
	value, err := s.rows.read(ctx, rowKeyOf(k))
	if value == nil {
		return Entry{}, false, err
	}
	entry, err := row{rowKeyOf(k), value}.parse()
	return entry, err == nil, err
}

// Body returns the body of a record, unparsed, or nil if there is none.
func (s *Store) Body(ctx context.Context, k ring.Key) ([]byte, error) {
	value, err := s.rows.read(ctx, rowKeyOf(k))
	if value == nil {
		return nil, err
	}
	_, body, err := row{rowKeyOf(k), value}.split()
	return body, err
}

// All yields every entry, in no order, and ends at the first error. The loop may
// write to the store, and may or may not see those writes.
func (s *Store) All(ctx context.Context) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for r, err := range s.rows.all(ctx) {
			var entry Entry
			if err == nil {
				err = ctx.Err()
			}
			if err == nil {
				entry, err = r.parse()
			}
			if !yield(entry, err) || err != nil {
				return
			}
		}
	}
}

// Meta returns what SetMeta stored under name, or nil.
func (s *Store) Meta(ctx context.Context, name string) ([]byte, error) {
	return s.rows.meta(ctx, name)
}

// SetMeta stores a value beside the entries. It is on disk when SetMeta returns.
func (s *Store) SetMeta(ctx context.Context, name string, value []byte) error {
	if err := s.rows.setMeta(ctx, name, slices.Clone(value)); err != nil {
		return fmt.Errorf("writing %s to the store: %w", name, err)
	}
	return nil
}

func (e Entry) appendTo(dst []byte) []byte {
	var hosted byte
	if e.Hosted {
		hosted = 1
	}
	return e.AppendBody(binary.AppendVarint(append(dst, hosted), int64(e.Since)))
}

// split returns the entry without its record, and the record's body.
func (r row) split() (Entry, []byte, error) {
	if len(r.value) > 0 && r.value[0] <= 1 {
		if since, n := binary.Varint(r.value[1:]); n > 0 && len(r.value) > 1+n {
			return Entry{Hosted: r.value[0] == 1, Since: time.Duration(since)}, slices.Clip(r.value[1+n:]), nil
		}
	}
	return Entry{}, nil, damaged(r.key.name, errors.New("its header is malformed"))
}

func (r row) parse() (Entry, error) {
	entry, body, err := r.split()
	if err != nil {
		return Entry{}, err
	}
	if entry.Record, err = protocol.ParseBody(r.key.name, peer.ID(r.key.publisher.ID()), body); err != nil {
		return Entry{}, damaged(r.key.name, err)
	}
	return entry, nil
}

func damaged(name string, cause error) error {
	return fmt.Errorf("%w at %q (%w); restore it from a backup", ErrDamaged, name, cause)
}
