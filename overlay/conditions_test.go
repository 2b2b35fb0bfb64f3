package overlay_test

import (
	"errors"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dssync "github.com/ipfs/go-datastore/sync"

	"github.com/skipgraph/skipgraph/overlay"
)

// access is one call about one record. A seq of zero is no record.
type access struct {
	read, conditional bool
	expected, seq     uint64
	conflict          bool
}

var versionedRegister = porcupine.Model{
	Init: func() any { return uint64(0) },
	Step: func(state, input, _ any) (bool, any) {
		switch a := input.(access); {
		case a.read:
			return a.seq == state, state
		case a.conflict:
			return a.expected != state, state
		default:
			return !a.conditional || a.expected == state, a.seq
		}
	},
}

// history records the calls on one name of one node.
type history struct {
	t     *testing.T
	node  *overlay.Node
	clock atomic.Int64

	mu    sync.Mutex
	calls []porcupine.Operation
}

func (h *history) record(call func() (access, error)) access {
	began := h.clock.Add(1)
	a, err := call()
	if a.conflict = errors.Is(err, overlay.ErrConflict); err != nil && !a.conflict && !errors.Is(err, overlay.ErrNotFound) {
		h.t.Error(err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.calls = append(h.calls, porcupine.Operation{Input: a, Call: began, Return: h.clock.Add(1)})
	return a
}

func (h *history) read() (seq uint64, value int) {
	a := h.record(func() (a access, err error) {
		found, err := h.node.Get(h.t.Context(), "counter")
		if a.read = true; len(found) > 0 {
			a.seq = found[0].Seq
			value, _ = strconv.Atoi(string(found[0].Value))
		}
		return a, err
	})
	return a.seq, value
}

func (h *history) swap(seq uint64, value int) (swapped bool) {
	condition := overlay.IfSeq(seq)
	if seq == 0 {
		condition = overlay.IfAbsent()
	}
	return !h.record(func() (a access, err error) {
		a.conditional, a.expected = true, seq
		err = h.node.Put(h.t.Context(), "counter", []byte(strconv.Itoa(value)), condition, overlay.ReportSeq(&a.seq))
		return a, err
	}).conflict
}

func TestSixtyIncrementsGiveSixty(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		n := p.network(t, 5)
		h := &history{t: t, node: n.Peers[1].Node}
		var callers sync.WaitGroup
		for range 6 {
			callers.Go(func() {
				for done := 0; done < 10 && !t.Failed(); {
					if seq, value := h.read(); h.swap(seq, value+1) {
						done++
					}
				}
			})
		}
		callers.Wait()
		must(t, holds(t, n.Peers[2].Node, "counter", "60"))
		if !porcupine.CheckOperations(versionedRegister, h.calls) {
			t.Errorf("not linearizable: %+v", h.calls)
		}
		second := slices.IndexFunc(h.calls, func(op porcupine.Operation) bool { return op.Input.(access).conflict })
		if second >= 0 {
			planted := h.calls[second].Input.(access)
			planted.conflict, planted.seq = false, 1
			if h.calls[second].Input = planted; porcupine.CheckOperations(versionedRegister, h.calls) {
				t.Error("two swaps of one version went unnoticed")
			}
		}
	})
}

func TestConditionsAmongPlainWritesAreLinearizable(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		h := &history{t: t, node: p.network(t, 5).Peers[1].Node}
		var callers sync.WaitGroup
		var last atomic.Uint64
		for caller := range 6 {
			callers.Go(func() {
				for i := range 25 {
					a := h.record(func() (a access, err error) {
						switch a.expected = last.Load(); (caller + i) % 4 {
						case 0:
							err = h.node.Put(t.Context(), "counter", nil, overlay.ReportSeq(&a.seq))
						case 1:
							a.conditional, a.expected = true, 0
							err = h.node.Put(t.Context(), "counter", nil, overlay.IfAbsent(), overlay.ReportSeq(&a.seq))
						case 2:
							a.conditional, a.expected = true, max(a.expected, 1)
							err = h.node.DeleteIf(t.Context(), "counter", a.expected)
						default:
							a.conditional, a.expected = true, max(a.expected, 1)
							err = h.node.Put(t.Context(), "counter", nil, overlay.IfSeq(a.expected), overlay.ReportSeq(&a.seq))
						}
						return a, err
					})
					if !a.conflict {
						last.Store(a.seq)
					}
				}
			})
		}
		if callers.Wait(); !porcupine.CheckOperations(versionedRegister, h.calls) {
			t.Errorf("not linearizable: %+v", h.calls)
		}
	})
}

func snapshot(t *testing.T, ds datastore.Datastore) (restore func()) {
	rows := func() []query.Entry {
		results, err := ds.Query(t.Context(), query.Query{})
		must(t, err)
		all, err := results.Rest()
		must(t, err)
		return all
	}
	saved := rows()
	return func() {
		for _, row := range rows() {
			must(t, ds.Delete(t.Context(), datastore.RawKey(row.Key)))
		}
		for _, row := range saved {
			must(t, ds.Put(t.Context(), datastore.RawKey(row.Key), row.Value))
		}
	}
}

func TestConditionsAfterARestoreFromAnOldBackup(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		n, ctx, ds := p.network(t, 4), within(t, time.Hour), dssync.MutexWrap(datastore.NewMapDatastore())
		node := n.Add(overlay.WithDatastore(ds))
		var old, doomed, newer uint64
		must(t, errors.Join(node.Put(ctx, "changed", nil, overlay.ReportSeq(&old)), node.Put(ctx, "deleted", nil, overlay.ReportSeq(&doomed))))
		time.Sleep(time.Second) // for the address book
		restore := snapshot(t, ds)
		must(t, errors.Join(node.Put(ctx, "changed", nil, overlay.ReportSeq(&newer)), node.Delete(ctx, "deleted"), node.Put(ctx, "added", nil)))
		node.Crash()
		restore()
		node.Restart()
		if p == owner { // the backup is then all that there is
			old, newer = newer, old
		} else {
			for _, err := range []error{node.Put(ctx, "added", nil, overlay.IfAbsent()), node.DeleteIf(ctx, "deleted", doomed)} {
				if !errors.Is(err, overlay.ErrConflict) {
					t.Errorf("a condition on what the backup has: %v", err)
				}
			}
			must(t, node.Put(ctx, "deleted", nil, overlay.IfAbsent()))
		}
		if err := node.Put(ctx, "changed", nil, overlay.IfSeq(old)); !errors.Is(err, overlay.ErrConflict) {
			t.Errorf("a condition on a version that readers no longer see: %v", err)
		}
		must(t, node.Put(ctx, "changed", []byte("last"), overlay.IfSeq(newer)))
		must(t, holds(t, n.Peers[0].Node, "changed", "last"))
	})
}
