package mirror

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// stateKey is that of the note with a copy's state, among the Positions. No window begins there.
var stateKey = ring.Key{}

// Copy is the rows of all of a peer's mirrors, in the order of their keys and in that of their
// changes. Anybody may read it, and only the mirror's task changes it.
type Copy struct {
	base  *records.Base
	store *store.Store
	// id is in each cursor, so that no other copy takes one for its own.
	id uint64
	// nextDeadline is no later than that of any row. It is the task's own.
	nextDeadline uint64

	mu    sync.Mutex
	state state
}

// state is stored with each change, as JSON.
type state struct {
	// Last is the highest number that has been given out. Every change after Horizon is still on record.
	Last    uint64 `json:"last"`
	Horizon uint64 `json:"horizon"`
	// Records counts the live rows, and Bytes is the cost of all.
	Records int   `json:"records"`
	Bytes   int64 `json:"bytes"`
	// Began is when the copy was made, and Expired the latest time at which a row was found to have expired.
	Began   time.Time `json:"began"`
	Expired time.Time `json:"expired,omitzero"`
	// Prefixes are those that it may have rows of. Their keys are in hexadecimal, since JSON is for text.
	Prefixes map[string]prefixState `json:"prefixes"`
}

type prefixState struct {
	// InStep is when it last had all that the index had.
	InStep time.Time `json:"in_step,omitzero"`
	// Dropped is set while it is no longer mirrored.
	Dropped bool `json:"dropped,omitempty"`
}

func loadState(ctx context.Context, s *store.Store) (st state, found bool, err error) {
	text, err := s.Note(ctx, store.Positions, stateKey)
	if text == nil {
		return st, false, err
	}
	if err := json.Unmarshal(text, &st); err != nil {
		return st, false, fmt.Errorf("%w in the state of the mirror (%w); restore it from a backup", store.ErrDamaged, err)
	}
	return st, true, nil
}

func openCopy(ctx context.Context, base *records.Base, st state) (*Copy, error) {
	s, world := base.DB.Store, base.Local.Env
	if err := s.KeepOrderOf(ctx, store.Mirror, store.Changes, store.Deadlines); err != nil {
		return nil, err
	}
	if st.Began.IsZero() {
		now := world.Now().Round(0)
		st = state{Last: nanosOf(now), Horizon: nanosOf(now), Began: now, Prefixes: map[string]prefixState{}}
	}
	id, found, err := store.LoadJSON[uint64](ctx, s, store.MirrorIdentityMeta)
	if !found && err == nil {
		id = world.Uint64() | 1
		err = store.SaveJSON(ctx, s, store.MirrorIdentityMeta, id)
	}
	base.DB.SetMirrored(st.Bytes)
	return &Copy{base: base, store: s, id: id, state: st}, err
}

func (c *Copy) current() state {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state
}

func (c *Copy) get(ctx context.Context, key ring.Key) (*row, error) {
	entry, found, err := c.store.Entry(ctx, store.Mirror, key)
	if !found {
		return nil, err
	}
	return rowOf(entry), nil
}

// first returns the first rows of a span, and the part of it that those are all the rows of.
func (c *Copy) first(ctx context.Context, span ring.Span, limit int) (rows []*row, covered ring.Span, err error) {
	const maxBytes = 8 << 20
	var bytes int64
	covered = span
	err = c.store.ScannerOf(store.Mirror)(ctx, span, false, func(key ring.Key, e store.Entry) bool {
		if len(rows) == limit || bytes > maxBytes {
			covered.To = key
			return false
		}
		rows, bytes = append(rows, rowOf(e)), bytes+records.SizeOf(e.Record)
		return true
	})
	return rows, covered, err
}

// Held returns up to limit of the first versions in a span, and the part of it that those cover.
func (c *Copy) Held(ctx context.Context, span ring.Span, limit int) ([]protocol.Record, ring.Span, error) {
	rows, covered, err := c.first(ctx, span, limit)
	held := make([]protocol.Record, len(rows))
	for i, r := range rows {
		held[i] = r.Record
	}
	return held, covered, err
}

// EachLive shows visit the key of each live row in a span.
func (c *Copy) EachLive(ctx context.Context, span ring.Span, visit func(ring.Key)) error {
	return c.store.ScannerOf(store.Mirror)(ctx, span, false, func(key ring.Key, e store.Entry) bool {
		if rowOf(e).live {
			visit(key)
		}
		return true
	})
}

// tidy ends some of the rows that have expired, collects those that went long ago, and reports whether more are due.
func (c *Copy) tidy(ctx context.Context) (more bool, err error) {
	e := c.Edit()
	if c.nextDeadline > nanosOf(e.now) {
		return false, nil
	}
	due, err := c.store.FirstNotes(ctx, store.Deadlines, ring.Key{}, records.ChunkSize)
	if err != nil {
		return false, err
	}
	next := uint64(math.MaxUint64)
	if len(due) == records.ChunkSize {
		next = 0
	}
	for _, note := range due {
		deadline, key, err := parseIndex(note)
		if err == nil && deadline > nanosOf(e.now) {
			next = deadline
			break
		}
		if err == nil {
			err = e.lapse(ctx, key)
		}
		if err != nil {
			return false, err
		}
	}
	c.nextDeadline = next
	if err := e.Commit(ctx); err != nil {
		c.nextDeadline = 0
		return false, err
	}
	return next == 0, nil
}

// Edit begins some changes to the copy. Each record may have only one among them.
func (c *Copy) Edit() *Edit {
	st := c.current()
	st.Prefixes = maps.Clone(st.Prefixes)
	return &Edit{copy: c, now: c.base.Local.Env.Now().Round(0), state: st, room: c.base.DB.Room()}
}
