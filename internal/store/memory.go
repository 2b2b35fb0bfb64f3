package store

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"strings"
	"sync"
)

// memoryTable spends one map slot and one allocation on a row, and shares the
// name with the caller. A go-datastore map would add an encoded copy of both the
// name and the publisher.
type memoryTable struct {
	mu    sync.RWMutex
	rows  map[rowKey][]byte
	metas map[string][]byte
}

func newMemoryTable() *memoryTable {
	return &memoryTable{rows: map[rowKey][]byte{}, metas: map[string][]byte{}}
}

func (t *memoryTable) write(_ context.Context, puts []row, deletes []rowKey) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range puts {
		t.rows[r.key] = r.value
	}
	for _, key := range deletes {
		delete(t.rows, key)
	}
	return nil
}

func (t *memoryTable) read(_ context.Context, key rowKey) ([]byte, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.rows[key], nil
}

func (t *memoryTable) all(context.Context) iter.Seq2[row, error] {
	return func(yield func(row, error) bool) {
		for _, r := range t.snapshot() {
			if !yield(r, nil) {
				return
			}
		}
	}
}

func (t *memoryTable) snapshot() []row {
	t.mu.RLock()
	defer t.mu.RUnlock()
	rows := make([]row, 0, len(t.rows))
	for key, value := range t.rows {
		rows = append(rows, row{key, value})
	}
	// Map order would keep the simulator from replaying a seed.
	slices.SortFunc(rows, func(a, b row) int {
		return cmp.Or(strings.Compare(a.key.name, b.key.name), a.key.publisher.Compare(b.key.publisher))
	})
	return rows
}

func (t *memoryTable) meta(_ context.Context, name string) ([]byte, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.metas[name], nil
}

func (t *memoryTable) setMeta(_ context.Context, name string, value []byte) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.metas[name] = value
	return nil
}
