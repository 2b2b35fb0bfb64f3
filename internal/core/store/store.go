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

	"github.com/skipgraph/skipgraph/internal/core/ring"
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
	// Hosted is set if this peer serves the record, and does not only keep it as its publisher.
	Hosted bool
	// Since is in the peer's running time. A tombstone ages from then, and a record that has
	// expired may lose its value from then on.
	Since time.Duration
	// Aged is the age with which a tombstone arrived. Since is that long before its arrival.
	Aged time.Duration
}

// Store holds one network's entries, one for each name and publisher. It is safe
// for concurrent use. The bytes that it returns must not be changed.
type Store struct{ rows table }

// table is where the encoded entries lie.
type table interface {
	write(ctx context.Context, edits []edit) error
	// read returns nil for a row that is absent.
	read(ctx context.Context, in Section, key rowKey) ([]byte, error)
	// scan shows visit the rows of a span in order, until it returns false. With
	// hostedOnly it may leave out the entries that are not Hosted.
	scan(ctx context.Context, in Section, span ring.Span, reverse, hostedOnly bool, visit func(row) bool) error
	all(ctx context.Context, in Section) iter.Seq2[row, error]
	meta(ctx context.Context, name string) ([]byte, error)
	setMeta(ctx context.Context, name string, value []byte) error
}

type rowKey struct {
	name      string
	publisher ring.Peer
}

// row is an encoded Entry: a byte of flags, a varint for Since, one for Aged if it is flagged, and the body.
type row struct {
	key   rowKey
	value []byte
}

// edit stores a row, or deletes it if it has no value.
type edit struct {
	row
	in Section
}

func rowKeyOf(k ring.Key) rowKey { return rowKey{k.Name, k.Publisher} }

func (k rowKey) ring() ring.Key { return ring.Key{Name: k.name, Publisher: k.publisher} }

func (k rowKey) less(other rowKey) bool {
	return k.name < other.name || k.name == other.name && k.publisher.Compare(other.publisher) < 0
}

// Section is a set of rows. Besides the records, a store has notes about them, which
// are written in the same batches.
type Section uint8

// The sections.
const (
	recordSection Section = iota
	// Boundaries is of format 1, which had a note at the start of each replica of a bucket.
	Boundaries
	// Usage has a note for each publisher, where its records are too many to count at each start.
	Usage
	// Replicas has a note for each replica of a bucket.
	Replicas
	// Epochs has a note for each line of buckets that this peer has filled a replica of.
	Epochs
	// Outbox has a note for each write that has yet to reach its hosts.
	Outbox
	// Aside has the records that this peer keeps out of the index. See [EntryNote].
	Aside
	// Shared has the pending writes under signing keys, whole.
	Shared
	// Mirror has the entries of this peer's mirrors. Changes lists them in the order of their
	// last changes, and Deadlines by when each expires or is collected.
	Mirror
	Changes
	Deadlines
	// Tiles says which buckets a mirror has read, and Positions how far it has got in the hosts' logs.
	Tiles
	Positions
	// Tallies sums up the rows of each replica, from a clean stop until the next start.
	Tallies
	sections
)

// Note is a row of a section other than the records. One with no Value is deleted.
type Note struct {
	In    Section
	Key   ring.Key
	Value []byte
}

// Open returns the store of one network in ds, which the caller goes on owning.
// With a nil ds the entries are kept in memory. A bare MapDatastore gets a lock;
// any other ds must be safe for concurrent use.
func Open(ctx context.Context, ds datastore.Batching, network string) (*Store, error) {
	if ds == nil {
		return &Store{newMemoryTable()}, nil
	}
	rows, err := openDatastoreTable(ctx, Locked(ds), network)
	if err != nil {
		return nil, err
	}
	return &Store{rows}, nil
}

// Locked returns ds, with a lock if it is a bare MapDatastore.
func Locked(ds datastore.Batching) datastore.Batching {
	if _, unlocked := ds.(*datastore.MapDatastore); unlocked {
		return dssync.MutexWrap(ds)
	}
	return ds
}

// Exists reports whether ds has had a network's store opened in it.
func Exists(ctx context.Context, ds datastore.Batching, network string) (bool, error) {
	if ds == nil {
		return false, nil
	}
	t := newDatastoreTable(ds, network)
	found, err := t.get(ctx, t.formatKey())
	return found != nil, err
}

// Write stores puts and notes and then removes deletes, in one batch that is on disk when
// Write returns. The keys' hosts are ignored.
func (s *Store) Write(ctx context.Context, puts []Entry, deletes []ring.Key, notes ...Note) error {
	edits := make([]edit, 0, len(puts)+len(deletes)+len(notes))
	if cap(edits) == 0 {
		return nil
	}
	var scratch []byte
	for _, entry := range puts {
		// What could not be read back must not be written.
		if err := errors.Join(protocol.CheckName(entry.Name), protocol.CheckValue(entry.Value)); err != nil {
			return err
		}
		scratch = entry.appendTo(scratch[:0])
		edits = append(edits, edit{row: row{rowKey{entry.Name, ring.PeerOf(string(entry.Publisher))}, slices.Clone(scratch)}})
	}
	for _, n := range notes {
		edits = append(edits, edit{row{rowKeyOf(n.Key), n.Value}, n.In})
	}
	for _, k := range deletes {
		edits = append(edits, edit{row: row{key: rowKeyOf(k)}})
	}
	if err := s.rows.write(ctx, edits); err != nil {
		return fmt.Errorf("writing to the store: %w", err)
	}
	return nil
}

// Get returns the entry of k's name and publisher, if there is one.
func (s *Store) Get(ctx context.Context, k ring.Key) (Entry, bool, error) {
	return s.Entry(ctx, recordSection, k)
}

// Entry is Get for a section of EntryNotes.
func (s *Store) Entry(ctx context.Context, in Section, k ring.Key) (Entry, bool, error) {
	value, err := s.rows.read(ctx, in, rowKeyOf(k))
	if value == nil {
		return Entry{}, false, err
	}
	entry, err := row{rowKeyOf(k), value}.parse()
	return entry, err == nil, err
}

// Body returns the body of a record, unparsed, or nil if there is none.
func (s *Store) Body(ctx context.Context, k ring.Key) ([]byte, error) {
	value, err := s.rows.read(ctx, recordSection, rowKeyOf(k))
	if value == nil {
		return nil, err
	}
	_, body, err := row{rowKeyOf(k), value}.split()
	return body, err
}

// All yields every entry, in no order, and ends at the first error. The loop may
// write to the store, and may or may not see those writes.
func (s *Store) All(ctx context.Context) iter.Seq2[Entry, error] {
	return s.Entries(ctx, recordSection)
}

// EntryNote returns the note that keeps a whole entry in a section.
func EntryNote(in Section, e Entry) Note {
	return Note{in, ring.Key{Name: e.Name, Publisher: ring.PeerOf(string(e.Publisher))}, e.appendTo(nil)}
}

// Entries is All for a section of EntryNotes.
func (s *Store) Entries(ctx context.Context, in Section) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for r, err := range s.rows.all(ctx, in) {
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

// Scanner is [Store.Scan] or [Store.ScanHosted].
type Scanner func(ctx context.Context, span ring.Span, reverse bool, visit func(ring.Key, Entry) bool) error

// Scan shows visit the entries of a span in order, until it returns false. The span's
// ends must be bounds. It sees every write that was done before it began.
func (s *Store) Scan(ctx context.Context, span ring.Span, reverse bool, visit func(ring.Key, Entry) bool) error {
	return s.scan(ctx, recordSection, span, reverse, false, visit)
}

// ScanHosted is Scan for the entries that are Hosted. It passes the others over unparsed.
func (s *Store) ScanHosted(ctx context.Context, span ring.Span, reverse bool, visit func(ring.Key, Entry) bool) error {
	return s.scan(ctx, recordSection, span, reverse, true, visit)
}

// ScannerOf returns Scan for a section of EntryNotes.
func (s *Store) ScannerOf(in Section) Scanner {
	return func(ctx context.Context, span ring.Span, reverse bool, visit func(ring.Key, Entry) bool) error {
		return s.scan(ctx, in, span, reverse, false, visit)
	}
}

// FirstNotes returns the first notes of a section from a key on.
func (s *Store) FirstNotes(ctx context.Context, in Section, from ring.Key, limit int) (notes []Note, err error) {
	err = s.rows.scan(ctx, in, ring.Span{From: from, To: ring.End}, false, false, func(r row) bool {
		notes = append(notes, Note{in, r.key.ring(), r.value})
		return len(notes) < limit
	})
	return notes, err
}

func (s *Store) scan(ctx context.Context, in Section, span ring.Span, reverse, hostedOnly bool, visit func(ring.Key, Entry) bool) error {
	if span.IsEmpty() {
		return nil
	}
	var damage error
	err := s.rows.scan(ctx, in, span, reverse, hostedOnly, func(r row) bool {
		if hostedOnly && isUnhosted(r.value) {
			return true
		}
		var entry Entry
		entry, damage = r.parse()
		return damage == nil && visit(r.key.ring(), entry)
	})
	return errors.Join(err, damage)
}

// Note returns the value of one note, or nil.
func (s *Store) Note(ctx context.Context, in Section, key ring.Key) ([]byte, error) {
	return s.rows.read(ctx, in, rowKeyOf(key))
}

// Notes returns all the notes of a section, in order.
func (s *Store) Notes(ctx context.Context, in Section) (notes []Note, err error) {
	for r, err := range s.rows.all(ctx, in) {
		if err != nil {
			return nil, err
		}
		notes = append(notes, Note{in, r.key.ring(), r.value})
	}
	slices.SortFunc(notes, func(a, b Note) int { return a.Key.Compare(b.Key) })
	return notes, nil
}

// Durable reports whether the store may outlast the process.
func (s *Store) Durable() bool {
	t, inMemory := s.rows.(*memoryTable)
	return !inMemory || t.lasting
}

// Exclusive reports whether the datastore is this peer's own, and not one that an application shares with it.
func (s *Store) Exclusive() bool {
	t, ok := s.rows.(*datastoreTable)
	if ok {
		_, ok = t.ds.(Seeker)
	}
	return ok
}

// Reclaim has a datastore that can do so give back the space of what has been deleted.
func (s *Store) Reclaim(ctx context.Context) error {
	if t, ok := s.rows.(*datastoreTable); ok {
		if ds, ok := t.ds.(datastore.GCDatastore); ok {
			return ds.CollectGarbage(ctx)
		}
	}
	return nil
}

// The flags of a row.
const (
	hostedFlag = 1 << iota
	agedFlag
)

func (e Entry) appendTo(dst []byte) []byte {
	var flags byte
	if e.Hosted {
		flags |= hostedFlag
	}
	if e.Aged != 0 {
		flags |= agedFlag
	}
	dst = binary.AppendVarint(append(dst, flags), int64(e.Since))
	if e.Aged != 0 {
		dst = binary.AppendVarint(dst, int64(e.Aged))
	}
	return e.AppendBody(dst)
}

func isUnhosted(value []byte) bool { return len(value) > 0 && value[0]&^agedFlag == 0 }

// split returns the entry without its record, and the record's body.
func (r row) split() (e Entry, body []byte, err error) {
	if len(r.value) > 0 && r.value[0]&^(hostedFlag|agedFlag) == 0 {
		e.Hosted = r.value[0]&hostedFlag != 0
		e.Since, body = cutDuration(r.value[1:])
		if r.value[0]&agedFlag != 0 {
			e.Aged, body = cutDuration(body)
		}
	}
	if len(body) == 0 {
		return Entry{}, nil, damaged(r.key.name, errors.New("its header is malformed"))
	}
	return e, slices.Clip(body), nil
}

// cutDuration returns no rest if b does not begin with a varint.
func cutDuration(b []byte) (d time.Duration, rest []byte) {
	value, n := binary.Varint(b)
	if n <= 0 {
		return 0, nil
	}
	return time.Duration(value), b[n:]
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
