package store

import (
	"context"
	"iter"
	"maps"
	"sync"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// rowTree is rows in order. It is safe for concurrent use.
type rowTree struct {
	mu   sync.RWMutex
	rows *btree.BTreeG[row]
}

func newRowTree() *rowTree {
	return &rowTree{rows: btree.NewBTreeGOptions(func(a, b row) bool { return a.key.less(b.key) }, btree.Options{NoLocks: true})}
}

// scan calls visit with no lock held, so it copies a few rows at a time.
func (t *rowTree) scan(span ring.Span, reverse bool, visit func(row) bool) {
	var room [32]row
	for {
		chunk := t.first(room[:0], span, reverse)
		for _, r := range chunk {
			if !visit(r) {
				return
			}
		}
		if len(chunk) < cap(chunk) {
			return
		}
		if last := chunk[len(chunk)-1].key.ring(); reverse {
			span.To = last
		} else {
			span.From = last.After()
		}
	}
}

// first fills chunk from the near end of a span.
func (t *rowTree) first(chunk []row, span ring.Span, reverse bool) []row {
	t.mu.RLock()
	defer t.mu.RUnlock()
	from, to := rowKeyOf(span.From), rowKeyOf(span.To)
	take := func(r row) bool {
		inside := r.key.less(to) && (!reverse || !r.key.less(from))
		if inside {
			chunk = append(chunk, r)
		}
		return (inside || r.key == to && reverse) && len(chunk) < cap(chunk)
	}
	if reverse {
		t.rows.Descend(row{key: to}, take)
	} else {
		t.rows.Ascend(row{key: from}, take)
	}
	return chunk
}

// memoryTable spends one slot and one allocation on a row, and shares the name with the
// caller. A go-datastore map would add an encoded copy of both the name and the publisher.
type memoryTable struct {
	trees [sections]*rowTree
	// lasting is set on a Copy.
	lasting bool

	mu    sync.Mutex
	metas map[string][]byte
}

func newMemoryTable() *memoryTable {
	t := &memoryTable{metas: map[string][]byte{}}
	for i := range t.trees {
		t.trees[i] = newRowTree()
	}
	return t
}

func (t *memoryTable) write(_ context.Context, edits []edit) error {
	for _, e := range edits {
		t.trees[e.in].apply(e.row, e.value != nil)
	}
	return nil
}

func (t *rowTree) apply(r row, present bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if present {
		t.rows.Set(r)
	} else {
		t.rows.Delete(r)
	}
}

func (t *memoryTable) read(_ context.Context, in Section, key rowKey) ([]byte, error) {
	tree := t.trees[in]
	tree.mu.RLock()
	defer tree.mu.RUnlock()
	r, _ := tree.rows.Get(row{key: key})
	return r.value, nil
}

func (t *memoryTable) scan(_ context.Context, in Section, span ring.Span, reverse, _ bool, visit func(row) bool) error {
	t.trees[in].scan(span, reverse, visit)
	return nil
}

func (t *memoryTable) all(_ context.Context, in Section) iter.Seq2[row, error] {
	return func(yield func(row, error) bool) {
		t.trees[in].scan(ring.Span{To: ring.End}, false, func(r row) bool { return yield(r, nil) })
	}
}

func (t *memoryTable) meta(_ context.Context, name string) ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.metas[name], nil
}

func (t *memoryTable) setMeta(_ context.Context, name string, value []byte) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.metas[name] = value
	return nil
}

// Copy returns a store in memory with all that s has, which must be in memory too. The copy
// counts as durable, since whoever makes one keeps it: the simulator's disks are these.
func (s *Store) Copy() *Store {
	t := s.rows.(*memoryTable)
	copied := &memoryTable{lasting: true}
	for i, tree := range t.trees {
		tree.mu.Lock()
		copied.trees[i] = &rowTree{rows: tree.rows.Copy()}
		tree.mu.Unlock()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	copied.metas = maps.Clone(t.metas)
	return &Store{copied}
}
