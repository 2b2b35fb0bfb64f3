package store

import (
	"bytes"
	"context"
	"encoding/base32"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

// format is the version of the layout below, and of its rows. A store of format 1 has the
// same records, and is given the rest when it is opened: see [Store.Upgrade].
const format, firstFormat = "2", "1"

// segment encodes bytes as one element of a key, because go-datastore cleans keys
// as paths. It keeps their order, so sorted writes stay sorted on disk.
var segment = base32.HexEncoding.WithPadding(base32.NoPadding)

// datastoreTable lays one network out as
//
//	/skipgraph/n<network>/format
//	/skipgraph/n<network>/meta/m<name>
//	/skipgraph/n<network>/records/<name>.<publisher>
//	/skipgraph/n<network>/usage/.<publisher>
//	/skipgraph/n<network>/replicas/<bucket's ID>.
//	/skipgraph/n<network>/epochs/<bucket's lineage>.
//	/skipgraph/n<network>/tallies/<bucket's ID>.
//	/skipgraph/n<network>/outbox/<name>.<publisher>
//	/skipgraph/n<network>/aside/<name>.<publisher>
//	/skipgraph/n<network>/shared/<name>.<publisher>
//	/skipgraph/n<network>/mirror/<name>.<publisher>
//	/skipgraph/n<network>/changes/<number>.
//	/skipgraph/n<network>/deadlines/<time><number>.
//	/skipgraph/n<network>/tiles/<name>.<publisher>
//	/skipgraph/n<network>/positions/<prefix>.
type datastoreTable struct {
	ds   datastore.Batching
	root string
	// outdated is set for a store of format 1.
	outdated bool
	// keys has a section's keys, once KeepOrder has found that ds cannot seek.
	keys [sections]*rowTree
}

var sectionPaths = [sections]string{
	recordSection: "/records", Boundaries: "/buckets", Usage: "/usage", Replicas: "/replicas", Epochs: "/epochs", Outbox: "/outbox", Aside: "/aside", Shared: "/shared",
	Mirror: "/mirror", Changes: "/changes", Deadlines: "/deadlines", Tiles: "/tiles", Positions: "/positions", Tallies: "/tallies",
}

func newDatastoreTable(ds datastore.Batching, network string) *datastoreTable {
	return &datastoreTable{ds: ds, root: "/skipgraph/n" + segment.EncodeToString([]byte(network))}
}

func (t *datastoreTable) formatKey() datastore.Key { return datastore.RawKey(t.root + "/format") }

func openDatastoreTable(ctx context.Context, ds datastore.Batching, network string) (*datastoreTable, error) {
	t := newDatastoreTable(ds, network)
	found, err := t.get(ctx, t.formatKey())
	switch {
	case err != nil:
		return nil, err
	case found == nil:
		if err := t.put(ctx, t.formatKey(), []byte(format)); err != nil {
			return nil, fmt.Errorf("writing to the store: %w", err)
		}
	case string(found) == firstFormat:
		t.outdated = true
	case string(found) != format:
		return nil, fmt.Errorf("%w: network %q is stored in format %.20q, and this release reads format %s; use the release that wrote it, or a newer one",
			ErrFormat, network, found, format)
	}
	return t, nil
}

// Upgrade has migrate bring a store of format 1 up to date, and then marks it so. After a
// crash, migrate runs again. Upgrade must be called before the store is shared.
func (s *Store) Upgrade(ctx context.Context, migrate func() error) error {
	t, ok := s.rows.(*datastoreTable)
	if !ok || !t.outdated {
		return nil
	}
	err := migrate()
	if err == nil {
		err = t.put(ctx, t.formatKey(), []byte(format))
	}
	if err != nil {
		return fmt.Errorf("upgrading the store to format %s: %w", format, err)
	}
	t.outdated = false
	return nil
}

func (t *datastoreTable) prefix(in Section) string { return t.root + sectionPaths[in] }

func (t *datastoreTable) appendPath(b []byte, in Section, key rowKey) []byte {
	b = append(append(append(b, t.root...), sectionPaths[in]...), '/')
	b = append(segment.AppendEncode(b, []byte(key.name)), '.')
	return segment.AppendEncode(b, []byte(key.publisher.ID()))
}

func (t *datastoreTable) path(in Section, key rowKey) datastore.Key {
	var room [256]byte
	return datastore.RawKey(string(t.appendPath(room[:0], in, key)))
}

func parseRecordKey(path string) (rowKey, error) {
	key, ok := new(keyReader).next([]byte(path[strings.LastIndexByte(path, '/')+1:]))
	if !ok {
		return rowKey{}, malformedKey(path)
	}
	return key, nil
}

func malformedKey(path string) error { return damaged(path, errors.New("its key is malformed")) }

// IsNote reports whether a datastore's key is that of a peer's state, its votes or its outbox.
func IsNote(path []byte) bool {
	return slices.ContainsFunc([]string{"/meta", sectionPaths[Replicas], sectionPaths[Epochs], sectionPaths[Outbox]}, func(section string) bool {
		return bytes.Contains(path, []byte(section+"/"))
	})
}

// IsTombstone reports whether a datastore's key and value are those of a tombstone.
func IsTombstone(path, value []byte) bool {
	key, err := parseRecordKey(string(path))
	if err != nil {
		return false
	}
	entry, err := row{key, value}.parse()
	return err == nil && (entry.Deleted || entry.ValueHash != nil)
}

func (t *datastoreTable) metaKey(name string) datastore.Key {
	return datastore.RawKey(t.root + metaPath(name))
}

func metaPath(name string) string { return "/meta/m" + segment.EncodeToString([]byte(name)) }

func (t *datastoreTable) write(ctx context.Context, edits []edit) error {
	batch, err := t.ds.Batch(ctx)
	for i := 0; i < len(edits) && err == nil; i++ {
		if e := edits[i]; e.value != nil {
			err = batch.Put(ctx, t.path(e.in, e.key), e.value)
		} else {
			err = batch.Delete(ctx, t.path(e.in, e.key))
		}
	}
	if err != nil {
		return err
	}
	if err := batch.Commit(ctx); err != nil {
		return err
	}
	for _, e := range edits {
		if keys := t.keys[e.in]; keys != nil {
			keys.apply(row{key: e.key}, e.value != nil)
		}
	}
	return t.ds.Sync(ctx, datastore.RawKey(t.root))
}

func (t *datastoreTable) read(ctx context.Context, in Section, key rowKey) ([]byte, error) {
	return t.get(ctx, t.path(in, key))
}

func (t *datastoreTable) all(ctx context.Context, in Section) iter.Seq2[row, error] {
	return t.query(ctx, query.Query{Prefix: t.prefix(in)})
}

func (t *datastoreTable) query(ctx context.Context, q query.Query) iter.Seq2[row, error] {
	return func(yield func(row, error) bool) {
		for found, err := range datastore.QueryIter(ctx, t.ds, q) {
			if err != nil {
				yield(row{}, fmt.Errorf("reading the store: %w", err))
				return
			}
			key, err := parseRecordKey(found.Key)
			if !yield(row{key, found.Value}, err) {
				return
			}
		}
	}
}

func (t *datastoreTable) meta(ctx context.Context, name string) ([]byte, error) {
	return t.get(ctx, t.metaKey(name))
}

func (t *datastoreTable) setMeta(ctx context.Context, name string, value []byte) error {
	return t.put(ctx, t.metaKey(name), value)
}

func (t *datastoreTable) get(ctx context.Context, key datastore.Key) ([]byte, error) {
	value, err := t.ds.Get(ctx, key)
	switch {
	case errors.Is(err, datastore.ErrNotFound):
		return nil, nil
	case err != nil:
		return nil, fmt.Errorf("reading the store: %w", err)
	}
	return value, nil
}

func (t *datastoreTable) put(ctx context.Context, key datastore.Key, value []byte) error {
	if err := t.ds.Put(ctx, key, value); err != nil {
		return err
	}
	return t.ds.Sync(ctx, key)
}
