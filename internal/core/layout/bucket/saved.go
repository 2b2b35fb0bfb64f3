package bucket

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
)

// progressMeta names the stored progress. While it is there, the store's notes are current.
const progressMeta = "buckets"

// progress is stored as JSON.
type progress struct {
	// Converting is set until the records of another layout are all in their buckets.
	Converting bool `json:"converting"`
	// AuditFrom is the sequence number from which this peer's writes may not have reached their hosts.
	AuditFrom uint64 `json:"audit_from"`
}

type savedState struct {
	store *store.Store

	mu   sync.Mutex
	last progress
}

// load readies the store for this layout.
func load(ctx context.Context, base *records.Base) (*savedState, error) {
	s := &savedState{store: base.DB.Store}
	text, err := s.store.Meta(ctx, progressMeta)
	current := len(text) > 0
	if err == nil && current {
		err = json.Unmarshal(text, &s.last)
	}
	if err == nil {
		err = s.store.KeepOrder(ctx)
	}
	if err == nil {
		err = base.LoadTotals(ctx, current)
	}
	if err == nil && !current {
		err = s.write(ctx, progress{Converting: base.DB.Rows() > 0})
	}
	if err != nil {
		return nil, fmt.Errorf("opening the buckets: %w", err)
	}
	return s, nil
}

func (s *savedState) get() progress {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.last
}

func (s *savedState) set(ctx context.Context, p progress) error {
	if p == s.get() {
		return nil
	}
	return s.write(ctx, p)
}

func (s *savedState) write(ctx context.Context, p progress) error {
	text, err := json.Marshal(p)
	if err == nil {
		err = s.store.SetMeta(ctx, progressMeta, text)
	}
	if err == nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.last = p
	}
	return err
}

// Undo readies a store that was in buckets for another layout, and does nothing to any
// other. It deletes the records that only a batch accepts, since a reader would ban this
// peer for serving one.
func Undo(ctx context.Context, base *records.Base) error {
	db := base.DB.Store
	if text, err := db.Meta(ctx, progressMeta); err != nil || len(text) == 0 {
		return err
	}
	base.Local.Log.Info("taking the stored records out of buckets, which checks each signature once")
	var crafted []ring.Key
	var chunk []store.Entry
	check := func() {
		failed := make([]bool, len(chunk))
		records.InParallel(len(chunk), func(i int) { failed[i] = base.Rules.Verify(chunk[i].Record) != nil })
		for i, e := range chunk {
			if failed[i] {
				crafted = append(crafted, records.KeyOf(e.Record))
			}
		}
		chunk = chunk[:0]
	}
	for entry, err := range db.All(ctx) {
		if err != nil {
			return err
		}
		if chunk = append(chunk, entry); len(chunk) == records.ChunkSize {
			check()
		}
	}
	check()
	boundaries, err := db.Notes(ctx, store.Buckets)
	if err != nil {
		return err
	}
	totals, err := db.Notes(ctx, store.Usage)
	if err != nil {
		return err
	}
	notes := slices.Concat(boundaries, totals)
	for i := range notes {
		notes[i].Value = nil
	}
	// A crash must not leave the progress without its notes, nor a crafted record without the progress.
	if err := db.Write(ctx, nil, crafted); err != nil {
		return err
	}
	if err := db.SetMeta(ctx, progressMeta, []byte{}); err != nil {
		return err
	}
	return db.Write(ctx, nil, nil, notes...)
}
