package network

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// access is one write or complete read of a name. Each name has one publisher, which numbers
// its writes from 1.
type access struct {
	// write is 0 for a read.
	write int
	// value is empty for a delete, and for a read that found nothing.
	value string
}

// never is when a write returns that was pending or cut off. It may take effect at any later time.
const never = math.MaxInt64

// register is a name's model. Its state is the last write that has taken effect, and a
// write that comes after a later one of its publisher has no effect.
var register = porcupine.Model{
	Init: func() any { return access{} },
	Step: func(state, input, _ any) (bool, any) {
		last, a := state.(access), input.(access)
		if a.write > last.write {
			return true, a
		}
		return a.write > 0 || a.value == last.value, last
	},
}

// history is the accesses to each name. It is safe for concurrent use.
type history struct {
	began time.Time

	mu     sync.Mutex
	byName map[string][]porcupine.Operation
	counts tally
}

type tally struct{ acknowledged, pending, complete, partial int }

func (h *history) now() int64 { return int64(time.Since(h.began)) }

// add records an access that has just ended. A read that failed or was partial is only counted.
func (h *history) add(name string, a access, called int64, err error) {
	operation := porcupine.Operation{Input: a, Call: called, Return: h.now()}
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case a.write == 0 && err != nil:
		h.counts.partial++
		return
	case a.write == 0:
		h.counts.complete++
	case err != nil:
		h.counts.pending++
		operation.Return = never
	default:
		h.counts.acknowledged++
	}
	h.byName[name] = append(h.byName[name], operation)
}

func (h *history) tally() tally {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.counts
}

// judge checks one name's history. It first takes out the choices that can make no difference,
// since each write that never returns would double the search.
func judge(operations []porcupine.Operation) porcupine.CheckResult {
	var simpler []porcupine.Operation
	for _, o := range operations {
		a, seen := o.Input.(access), false
		pending := o.Return == never
		for i := 0; pending && i < len(operations); i++ {
			other := operations[i].Input.(access)
			seen = seen || other.write == 0 && other.value == a.value
			if other.write > a.write { // once that has returned, this one can have no effect
				o.Return = min(o.Return, operations[i].Return)
			}
		}
		if !pending || seen {
			simpler = append(simpler, o)
		}
	}
	return porcupine.CheckOperationsTimeout(register, simpler, testnet.Patience/4)
}

func describe(operations []porcupine.Operation) (text string) {
	for _, o := range slices.SortedFunc(slices.Values(operations), func(a, b porcupine.Operation) int { return cmp.Compare(a.Call, b.Call) }) {
		text += fmt.Sprintf("%.3f to %.3f s: %+v\n", time.Duration(o.Call).Seconds(), time.Duration(o.Return).Seconds(), o.Input)
	}
	return text
}

// workload is daemons that each write their own names, and read everyone's.
type workload struct {
	history
	peers []*testnet.Peer
	// urls lead to their APIs.
	urls []string
	// names are dealt to the peers in turn.
	names []string
}

// connect returns a client of a peer's API, or an error while its daemon is down.
func (w *workload) connect(peer int) (*api.Client, error) {
	const timeout = 2 * time.Second
	endpoint, err := folder.Dir(w.peers[peer].Dir).Daemon()
	return api.NewClient(w.urls[peer], endpoint.Token, timeout), err
}

// repeat calls a daemon again and again, while it is up, until ctx ends.
func (w *workload) repeat(ctx context.Context, peer int, call func(context.Context, *api.Client)) {
	pace := time.NewTicker(60 * time.Millisecond)
	defer pace.Stop()
	for ; ctx.Err() == nil; <-pace.C {
		if client, err := w.connect(peer); err == nil {
			call(ctx, client)
			client.Close()
		}
	}
}

func (w *workload) write(ctx context.Context, peer int) {
	writes, answered := 0, true
	w.repeat(ctx, peer, func(ctx context.Context, client *api.Client) {
		// Requests that pile up at a frozen daemon would be numbered in any order.
		if !answered {
			_, err := client.Status(ctx, false)
			answered = err == nil
			return
		}
		writes++
		name := w.names[rand.IntN(len(w.names)/len(w.peers))*len(w.peers)+peer]
		a, called := access{write: writes}, w.now()
		var err error
		if rand.IntN(4) == 0 {
			_, err = client.Delete(ctx, name, nil)
		} else {
			a.value = fmt.Sprint(writes)
			_, err = client.Put(ctx, api.Write{Name: name, Value: []byte(a.value)})
		}
		w.add(name, a, called, err)
		answered = err == nil || api.HasCode(err, api.Pending)
	})
}

// read gets one name, or lists a few in a row. Each of those is a read of its own.
func (w *workload) read(ctx context.Context, client *api.Client, names []string) error {
	values, called := map[string]string{}, w.now()
	note := func(r row.Row) error {
		values[r.Name] = string(r.Value)
		return nil
	}
	var err error
	if len(names) == 1 {
		if _, err = client.Get(ctx, names[0], query.Query{}, note); api.HasCode(err, api.NotFound) {
			err = nil
		}
	} else {
		_, err = client.List(ctx, query.Query{Window: query.GTE(names[0]).Intersect(query.LTE(names[len(names)-1]))}, note)
	}
	for _, name := range names {
		w.add(name, access{value: values[name]}, called, err)
	}
	return err
}

func (w *workload) readAtRandom(ctx context.Context, client *api.Client) {
	names := w.names[rand.IntN(len(w.names)):]
	_ = w.read(ctx, client, names[:min(len(names), 1+7*rand.IntN(2))]) // the history has the outcome
}

// goesOn waits until so many more writes have been acknowledged.
func (w *workload) goesOn(t *testing.T, writes int) {
	t.Helper()
	goal := w.tally().acknowledged + writes
	testnet.Eventually(t, testnet.Patience, func() error {
		if counts := w.tally(); counts.acknowledged < goal {
			return fmt.Errorf("the writes have stalled at %+v", counts)
		}
		return nil
	})
}

// inflict brings on faults, some of which overlap. Each lasts until the peers have acted on it.
func (w *workload) inflict(t *testing.T, machines []*testnet.Machine) {
	peers := w.peers
	w.goesOn(t, 150)
	// A bucket waits out a burst of writes. Only among several is one sure to lose its quorum.
	peers[0].WaitStatus(func(s testnet.Status) bool { return s.Buckets >= 4 })

	heal := testnet.Split(machines[:2], machines[2:])
	peers[0].WaitStatus(func(s testnet.Status) bool { return s.Members == 2 && s.NoQuorum+peers[1].Status().NoQuorum > 0 })
	peers[4].WaitStatus(func(s testnet.Status) bool { return s.Members == 3 })
	w.goesOn(t, 10)
	peers[2].Process.Kill()
	heal()
	peers[2].Launch()
	waitMembers(peers...)

	peers[3].Process.Suspend()
	w.goesOn(t, 50)
	peers[1].Process.Kill()
	peers[1].Launch()
	peers[0].WaitStatus(func(s testnet.Status) bool { return s.Members == 4 && s.Degraded == 0 })
	peers[3].Process.Resume()
	w.goesOn(t, 100)

	// The other three reach both.
	heal = testnet.Split(machines[:1], machines[4:])
	w.goesOn(t, 100)
	for _, p := range peers {
		p.Process.Kill()
	}
	heal()
	for _, i := range rand.Perm(len(peers)) {
		peers[i].Launch().Status()
	}
	w.goesOn(t, 100)
}

func TestEachNameIsLinearizableUnderFaults(t *testing.T) {
	t.Parallel()
	segment, w := testnet.NewSegment(t, office), &workload{history: history{began: time.Now(), byName: map[string][]porcupine.Operation{}}}
	// Buckets split as names are written, and move during each fault.
	var machines []*testnet.Machine
	machines, w.peers = members(segment, 5, []string{"--bucket-size=4", "--rebalance-after=5s"})
	for i, p := range w.peers { // a daemon keeps its API's port
		w.urls = append(w.urls, "http://"+machines[i].Tunnel(strings.TrimPrefix(p.Status().API, "http://")))
	}
	for i := range 60 {
		w.names = append(w.names, fmt.Sprintf("name/%02d", i))
	}

	ctx, stop := context.WithCancel(t.Context())
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop()
	for i := range w.peers {
		workers.Go(func() { w.write(ctx, i) })
		workers.Go(func() { w.repeat(ctx, i, w.readAtRandom) })
	}
	w.inflict(t, machines)
	stop()
	workers.Wait()

	// No disk was lost, so all heals with no recover, and the last reads show any write that was lost.
	for i, p := range w.peers {
		p.WaitStatus(func(s testnet.Status) bool { return s.Ready && s.Outbox == 0 })
		client, err := w.connect(i)
		must(t, err)
		defer client.Close()
		testnet.Eventually(t, testnet.Patience, func() error { return w.read(t.Context(), client, w.names) })
	}
	if t.Logf("%+v", w.counts); w.counts.pending == 0 || w.counts.partial == 0 {
		t.Error("the faults made no write pending, or no read partial")
	}
	for _, name := range slices.Sorted(maps.Keys(w.byName)) {
		if result := judge(w.byName[name]); result != porcupine.Ok {
			t.Fatalf("the history of %s is %s:\n%s", name, result, describe(w.byName[name]))
		}
	}
	must(t, plantStaleRead(w.byName[w.names[0]], w.now()))
	w.peers[0].WaitSound()
}

// plantStaleRead ends a sound history with a read of its first acknowledged put, which must not pass.
func plantStaleRead(operations []porcupine.Operation, now int64) error {
	first := slices.IndexFunc(operations, func(o porcupine.Operation) bool {
		return o.Input.(access).write > 0 && o.Input.(access).value != "" && o.Return != never
	})
	if first < 0 {
		return errors.New("no put was acknowledged")
	}
	stale := porcupine.Operation{Input: access{value: operations[first].Input.(access).value}, Call: now, Return: now}
	if judge(append(operations, stale)) != porcupine.Illegal {
		return errors.New("a planted stale read went unnoticed")
	}
	return nil
}

func TestTheModelOfANameCatchesPlantedFaults(t *testing.T) {
	const pending = true
	type step struct {
		access
		pending bool
	}
	read := func(value string) step { return step{access: access{value: value}} }
	one, two := step{access: access{1, "1"}}, step{access: access{2, "2"}}
	pendingTwo := step{two.access, pending}
	for why, test := range map[string]struct {
		steps []step
		legal bool
	}{
		"a pending write lands late":   {[]step{one, pendingTwo, read("1"), read("2")}, true},
		"a later write overtakes it":   {[]step{pendingTwo, {access: access{3, "3"}}, read("3")}, true},
		"it then lands all the same":   {[]step{pendingTwo, {access: access{3, "3"}}, read("2")}, false},
		"a read goes back":             {[]step{one, pendingTwo, read("2"), read("1")}, false},
		"a stale read":                 {[]step{one, two, read("1")}, false},
		"a lost write":                 {[]step{one, read("")}, false},
		"a deleted record comes back":  {[]step{one, {access: access{write: 2}}, read("1")}, false},
		"a value that nobody has sent": {[]step{read("1"), one}, false},
	} {
		var operations []porcupine.Operation
		for i, s := range test.steps {
			operations = append(operations, porcupine.Operation{Input: s.access, Call: int64(2 * i), Return: int64(2*i + 1)})
			if s.pending {
				operations[i].Return = never
			}
		}
		if got := judge(operations); (got == porcupine.Ok) != test.legal {
			t.Errorf("%s: the history is %s", why, got)
		}
	}
}
