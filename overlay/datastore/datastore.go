// Package datastore is a go-datastore over the records that one node publishes.
//
// The key /a/b is the record named PREFIX/a/b. Other publishers' records of those names are
// not seen. A key and its prefix have at most protocol.MaxName bytes. A value that is too long
// for one record goes on in others, whose names begin with PREFIX#.
//
// The errors are those of package overlay: a read that may be incomplete fails with a
// *PartialError, and a write that fails with ErrPending takes effect later.
package datastore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"

	ds "github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"

	"github.com/skipgraph/skipgraph/overlay"
)

// Datastore is safe for concurrent use. Its writes to one key go in turn.
type Datastore struct {
	node   *overlay.Node
	prefix string
	own    overlay.QueryOption
	turns  *turns
}

var _ ds.Batching = (*Datastore)(nil)

// New returns the datastore of node's names under a prefix. A slash at its end is left out.
func New(node *overlay.Node, prefix string) *Datastore {
	status := node.Status()
	return &Datastore{node: node, prefix: strings.TrimSuffix(prefix, "/"), own: overlay.Publisher(cmp.Or(status.Publisher, status.ID)), turns: newTurns()}
}

func (d *Datastore) nameOf(key ds.Key) string { return d.prefix + key.String() }

// Get returns a key's value, or datastore.ErrNotFound.
func (d *Datastore) Get(ctx context.Context, key ds.Key) ([]byte, error) {
	r, err := d.record(ctx, d.nameOf(key))
	if err != nil {
		return nil, err
	}
	return d.valueOf(ctx, r)
}

func (d *Datastore) record(ctx context.Context, name string, options ...overlay.QueryOption) (overlay.Record, error) {
	found, err := d.node.Get(ctx, name, append(options, d.own)...)
	switch {
	case errors.Is(err, overlay.ErrNotFound):
		return overlay.Record{}, ds.ErrNotFound
	case err != nil:
		return overlay.Record{}, err
	}
	return found[0], nil
}

// Has moves no value.
func (d *Datastore) Has(ctx context.Context, key ds.Key) (bool, error) {
	_, err := d.record(ctx, d.nameOf(key), overlay.NamesOnly())
	if errors.Is(err, ds.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// GetSize reads one record.
func (d *Datastore) GetSize(ctx context.Context, key ds.Key) (int, error) {
	r, err := d.record(ctx, d.nameOf(key))
	if err != nil {
		return -1, err
	}
	return sizeOf(r.Value), nil
}

// Put returns once every later read sees the value.
func (d *Datastore) Put(ctx context.Context, key ds.Key, value []byte) error {
	return d.write(ctx, map[string][]byte{d.nameOf(key): value}, nil)
}

// Delete takes an absent key for no error.
func (d *Datastore) Delete(ctx context.Context, key ds.Key) error {
	return d.write(ctx, nil, []string{d.nameOf(key)})
}

// write stores the parts of long values before the records that lead to them, and removes
// the old parts last. So a write that is cut off leaves at worst some parts that nothing leads to.
func (d *Datastore) write(ctx context.Context, puts map[string][]byte, deletes []string) error {
	names := slices.AppendSeq(slices.Clone(deletes), maps.Keys(puts))
	release, err := d.turns.take(ctx, names)
	if err != nil {
		return err
	}
	defer release()
	old, err := d.node.GetMany(ctx, names, d.own)
	if _, partial := errors.AsType[*overlay.PartialError](err); err != nil && !partial {
		return err
	}
	var heads, parts []overlay.Entry
	for name, value := range puts {
		head, rest := d.split(value)
		heads, parts = append(heads, overlay.Entry{Name: name, Value: head}), append(parts, rest...)
	}
	if err := d.node.PutMany(ctx, parts); errors.Is(err, overlay.ErrPending) {
		return fmt.Errorf("a long value was not stored: %s", err.Error()) // not wrapped, since this write will not take effect
	} else if err != nil {
		return err
	}
	putErr := d.node.PutMany(ctx, heads)
	if putErr != nil && !errors.Is(putErr, overlay.ErrPending) {
		return putErr
	}
	if _, err := d.node.DeleteMany(ctx, deletes); err != nil || putErr != nil {
		return cmp.Or(err, putErr)
	}
	var unused []string
	for _, r := range old {
		unused = append(unused, d.partsOf(r.Value)...)
	}
	_, err = d.node.DeleteMany(ctx, unused)
	return err
}

// Query reads a page at a time. Its prefix and an order by key are the index's work, and the rest is done here.
func (d *Datastore) Query(ctx context.Context, q query.Query) (query.Results, error) {
	folder := strings.TrimSuffix(d.nameOf(ds.NewKey(q.Prefix)), "/") + "/"
	options, rest := []overlay.QueryOption{d.own, overlay.Prefix(folder)}, q
	rest.Prefix = ""
	if len(q.Orders) > 0 {
		switch q.Orders[0].(type) {
		case query.OrderByKey, *query.OrderByKey:
			rest.Orders = nil
		case query.OrderByKeyDescending, *query.OrderByKeyDescending:
			options, rest.Orders = append(options, overlay.Reverse()), nil
		}
	}
	if q.KeysOnly && !q.ReturnsSizes {
		options = append(options, overlay.NamesOnly())
	}
	next, stop := iter.Pull2(d.node.Range(ctx, options...))
	results := query.ResultsFromIterator(q, query.Iterator{
		Next: func() (query.Result, bool) {
			for {
				r, err, more := next()
				if err != nil || !more {
					return query.Result{Error: err}, more
				}
				// One that is not found has been deleted while its parts were read.
				if entry, err := d.entryOf(ctx, r, q); !errors.Is(err, ds.ErrNotFound) {
					return query.Result{Entry: entry, Error: err}, true
				}
			}
		},
		Close: func() error {
			stop()
			return nil
		},
	})
	return query.NaiveQueryApply(rest, results), nil
}

func (d *Datastore) entryOf(ctx context.Context, r overlay.Record, q query.Query) (entry query.Entry, err error) {
	entry = query.Entry{Key: strings.TrimPrefix(r.Name, d.prefix), Size: -1, Expiration: r.Expires}
	switch {
	case !q.KeysOnly:
		entry.Value, err = d.valueOf(ctx, r)
		entry.Size = len(entry.Value)
	case q.ReturnsSizes:
		entry.Size = sizeOf(r.Value)
	}
	return entry, err
}

// Sync has nothing to do, since a write is on disk when it returns.
func (*Datastore) Sync(context.Context, ds.Key) error { return nil }

// Close leaves the node open.
func (*Datastore) Close() error { return nil }

// Batch returns one that costs a few messages a host, and is not atomic.
func (d *Datastore) Batch(context.Context) (ds.Batch, error) {
	return &batch{store: d, puts: map[string][]byte{}, deletes: map[string]bool{}}, nil
}

// batch has the last operation on each name.
type batch struct {
	store   *Datastore
	puts    map[string][]byte
	deletes map[string]bool
}

func (b *batch) Put(_ context.Context, key ds.Key, value []byte) error {
	name := b.store.nameOf(key)
	b.puts[name] = slices.Clone(value)
	delete(b.deletes, name)
	return nil
}

func (b *batch) Delete(_ context.Context, key ds.Key) error {
	name := b.store.nameOf(key)
	b.deletes[name] = true
	delete(b.puts, name)
	return nil
}

func (b *batch) Commit(ctx context.Context) error {
	if err := b.store.write(ctx, b.puts, slices.Collect(maps.Keys(b.deletes))); err != nil {
		return err
	}
	clear(b.puts)
	clear(b.deletes)
	return nil
}
