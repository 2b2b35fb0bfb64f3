package folder

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

var errClosed = errors.New("the data folder is closed")

// store is Pebble as a datastore. It stands in for go-ds-pebble, whose queries
// end at a damaged block as if that were the last record, and whose Close
// waits for ever on a full disk.
type store struct {
	dir         Dir
	disk        vfs.FS
	stallChecks io.Closer
	memTable    uint64
	db          *pebble.DB

	health    context.Context // ends when the store fails, with the cause
	endHealth context.CancelCauseFunc

	life       context.Context // ends when Close begins
	end        context.CancelFunc
	reclaiming sync.Mutex

	mu    sync.Mutex
	users sync.WaitGroup // Pebble panics when it is used after Close
}

// fail refuses all further use. Reads end too: memory may hold a write that the disk lacks.
func (s *store) fail(cause error) {
	if vfs.IsNoSpaceError(cause) {
		cause = fmt.Errorf("%w: %w", ErrDiskFull, cause)
	}
	s.endHealth(fmt.Errorf("the store in %s cannot go on: %w; acknowledged writes are kept: check the disk and its free space, then start again", s.dir, withRemedy(cause)))
}

func (s *store) failure() error { return context.Cause(s.health) }

// enter admits a user of the database, who must call s.users.Done.
func (s *store) enter() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.life.Err() != nil {
		return errClosed
	}
	if err := s.failure(); err != nil {
		return err
	}
	s.users.Add(1)
	return nil
}

// Close waits for calls in progress, and for open queries to be closed.
func (s *store) Close() error {
	s.mu.Lock()
	again := s.life.Err() != nil
	s.end()
	s.mu.Unlock()
	if again {
		return nil
	}
	s.users.Wait()
	if err := errors.Join(s.db.Close(), s.stallChecks.Close(), s.failure()); err != nil {
		return err
	}
	return s.dir.sealStore()
}

func (s *store) readError(err error) error {
	switch {
	case errors.Is(err, pebble.ErrNotFound):
		return datastore.ErrNotFound
	case pebble.IsCorruptionError(err):
		return s.dir.damaged(err)
	default:
		return fmt.Errorf("cannot read the store in %s: %w", s.dir, withRemedy(err))
	}
}

func (s *store) Get(_ context.Context, key datastore.Key) ([]byte, error) {
	if err := s.enter(); err != nil {
		return nil, err
	}
	defer s.users.Done()
	// Pebble's own Get leaves the last level's Bloom filters unused. But each new record is looked up
	// first, and such a miss takes a quarter of the time with them.
	it, err := s.db.NewIter(&pebble.IterOptions{UseL6Filters: true})
	if err != nil {
		return nil, s.readError(err)
	}
	value, err := []byte(nil), pebble.ErrNotFound
	if it.SeekPrefixGE(key.Bytes()) { // a key's prefix is all of it
		value, err = it.ValueAndErr()
		value = bytes.Clone(value)
	}
	if err := cmp.Or(it.Close(), err); err != nil {
		return nil, s.readError(err)
	}
	return value, nil
}

func (s *store) Has(ctx context.Context, key datastore.Key) (bool, error) {
	return datastore.GetBackedHas(ctx, s, key)
}

func (s *store) GetSize(ctx context.Context, key datastore.Key) (int, error) {
	return datastore.GetBackedSize(ctx, s, key)
}

// Query reads from a snapshot, in the order of keys unless told otherwise.
func (s *store) Query(_ context.Context, q query.Query) (query.Results, error) {
	if err := s.enter(); err != nil {
		return nil, err
	}
	var bounds pebble.IterOptions
	if prefix := datastore.NewKey(q.Prefix).String(); prefix != "/" {
		bounds.LowerBound, bounds.UpperBound = []byte(prefix+"/"), []byte(prefix+"0") // '0' follows '/'
	}
	it, err := s.db.NewIter(&bounds)
	if err != nil {
		s.users.Done()
		return nil, s.readError(err)
	}
	c := &cursor{store: s, it: it, step: it.First, keysOnly: q.KeysOnly}
	results := query.ResultsFromIterator(q, query.Iterator{Next: c.next, Close: sync.OnceValue(c.close)})
	rest := q
	rest.Prefix = ""
	return query.NaiveQueryApply(rest, results), nil
}

type cursor struct {
	store    *store
	it       *pebble.Iterator
	step     func() bool // nil at the end
	keysOnly bool
}

func (c *cursor) next() (query.Result, bool) {
	if c.step == nil {
		return query.Result{}, false
	}
	if c.step() {
		c.step = c.it.Next
		if value, err := c.it.ValueAndErr(); err == nil {
			entry := query.Entry{Key: string(c.it.Key()), Size: len(value)}
			if !c.keysOnly {
				entry.Value = bytes.Clone(value)
			}
			return query.Result{Entry: entry}, true
		}
	}
	c.step = nil
	if err := c.it.Error(); err != nil {
		return query.Result{Error: c.store.readError(err)}, true
	}
	return query.Result{}, false
}

func (c *cursor) close() error {
	defer c.store.users.Done()
	c.step = nil
	_ = c.it.Close() // repeats the error that next has reported
	return nil
}

func (s *store) Put(ctx context.Context, key datastore.Key, value []byte) error {
	b := s.newBatch()
	return errors.Join(b.Put(ctx, key, value), b.Commit(ctx))
}

func (s *store) Delete(ctx context.Context, key datastore.Key) error {
	b := s.newBatch()
	return errors.Join(b.Delete(ctx, key), b.Commit(ctx))
}

// Sync makes all earlier writes durable.
func (s *store) Sync(context.Context, datastore.Key) error {
	if err := s.enter(); err != nil {
		return err
	}
	defer s.users.Done()
	return cmp.Or(s.db.LogData(nil, pebble.Sync), s.failure())
}

func (s *store) Batch(context.Context) (datastore.Batch, error) {
	return s.newBatch(), nil
}

func (s *store) newBatch() *batch { return &batch{store: s, writes: new(pebble.Batch)} }

// batch is written whole or not at all.
type batch struct {
	store  *store
	writes *pebble.Batch
}

func (b *batch) Put(_ context.Context, key datastore.Key, value []byte) error {
	return b.writes.Set(key.Bytes(), value, nil)
}

func (b *batch) Delete(_ context.Context, key datastore.Key) error {
	return b.writes.Delete(key.Bytes(), nil)
}

func (b *batch) Commit(context.Context) error {
	s := b.store
	if err := s.enter(); err != nil {
		return err
	}
	defer s.users.Done()
	if err := s.admit(b.writes); err != nil {
		return err
	}
	err := s.db.Apply(b.writes, pebble.NoSync)
	*b = *s.newBatch()
	return cmp.Or(err, s.failure())
}
