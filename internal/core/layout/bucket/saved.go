package bucket

import (
	"context"
	"encoding/json"
	"fmt"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/store"
)

// progressMeta names the stored progress. While it is there, the store's notes are current.
const progressMeta = "buckets"

// progress is stored as JSON.
type progress struct {
	// Converting is set until the records that were stored outside buckets are all in theirs.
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

// Used reports whether a store is in buckets. No other layout may then write to it, since
// none keeps its notes current.
func Used(ctx context.Context, s *store.Store) (bool, error) {
	text, err := s.Meta(ctx, progressMeta)
	return len(text) > 0, err
}
