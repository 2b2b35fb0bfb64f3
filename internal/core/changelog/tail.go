package changelog

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// maxQueued bounds the weight of the entries that a tail has been sent and has yet to take.
// Its hosts keep the rest.
const maxQueued = 4 << 20

var errTooMany = fmt.Errorf("a host serves at most %d different watches of one peer; watch fewer and wider ranges, "+
	"or the same range several times", MaxPerPeer)

// Tails are all of a peer's. They are safe for concurrent use.
type Tails struct {
	local *member.Local
	log   *Log

	mu      sync.Mutex
	byID    map[uint64]*Stretch
	perHost map[ring.Peer]int
}

// Notify answers that request.
func (ts *Tails) Notify(from ring.Peer, request *wire.Notify) wire.Message {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	s := ts.byID[request.ID]
	if s == nil || s.Host != from {
		return &wire.Notified{}
	}
	t := s.tail
	if t.queuedWeight >= maxQueued {
		return &wire.Notified{Known: true}
	}
	t.queue, t.queuedWeight = append(t.queue, batch{s, &request.Log}), t.queuedWeight+new(wire.LogEntry).Weight()
	for i := range request.Log.Entries {
		t.queuedWeight += request.Log.Entries[i].Weight()
	}
	t.wake.Raise()
	return &wire.Notified{Known: true, Taken: true}
}

// Tail follows the logs of some hosts in one window, from the moment at which it was made. One task uses it.
type Tail struct {
	tails *Tails
	local *member.Local
	query query.Query
	wake  env.Signal
	// Began is that moment, and ownStart the head of this peer's log then.
	Began    time.Time
	ownStart uint64
	// Round is the last of its renewals.
	Round     Round
	stretches []*Stretch

	// The lock of tails guards these two.
	queue        []batch
	queuedWeight int
}

type batch struct {
	stretch *Stretch
	log     *wire.Logged
}

// Round is one wave of renewals. They are numbered from 1, since a clock may jump.
type Round struct {
	Number int
	Began  time.Time
}

// Stretch is an unbroken part of one host's log.
type Stretch struct {
	Host ring.Peer
	// Start is where it begins. That is no later than the time Since, which is the tail's Began if it is Full.
	Start wire.Position
	Since time.Time
	Full  bool
	// Reached is the last round before which all of its entries have been heard.
	Reached Round
	// Silent is set while the host has missed its last renewal, and Broken once no more can be heard.
	Silent, Broken bool

	tail *Tail
	id   uint64
	// heard is how far it has got. Up to unsure, its entries may be from before the tail began.
	heard, unsure uint64
	// goal is the head of the log in the round goalRound, or zero once that has been reached.
	goal      uint64
	goalRound Round
}

// Hear is shown entries, each once and in the order of their log.
type Hear func(*Stretch, []wire.LogEntry)

// NewTail returns a tail with no hosts yet. It raises wake when it has something to Receive.
func (ts *Tails) NewTail(q query.Query, wake env.Signal) *Tail {
	now := ts.local.Env.Now()
	return &Tail{tails: ts, local: ts.local, query: q.ForHosts(), wake: wake, Began: now, Round: Round{Began: now}, ownStart: ts.log.Head().At}
}

// Predates reports whether an entry about a record is from before the tail began. Its position
// mostly shows that it is not. Within a round trip of that moment, it goes by its publisher's clock.
func (t *Tail) Predates(s *Stretch, e *wire.LogEntry) bool {
	return e.At <= s.unsure && e.Record.Seq <= uint64(t.Began.UnixNano())
}

// Stretches returns those that have not been dropped.
func (t *Tail) Stretches() []*Stretch { return slices.Clone(t.stretches) }

// Lacking returns those of some hosts of which it has no stretch.
func (t *Tail) Lacking(hosts []ring.Peer) []ring.Peer {
	followed := make(map[ring.Peer]bool, len(t.stretches))
	for _, s := range t.stretches {
		followed[s.Host] = true
	}
	return slices.DeleteFunc(slices.Clone(hosts), func(p ring.Peer) bool { return followed[p] })
}

// Open returns a new stretch for each host that answers, which begins as early as it can. It has
// no entries until it is renewed.
func (t *Tail) Open(ctx context.Context, hosts []ring.Peer) (opened []*Stretch, err error) {
	asked, err := t.register(hosts)
	if err != nil {
		return nil, err
	}
	before := t.age()
	replies := t.ask(ctx, asked, false)
	now, after := t.local.Env.Now(), t.age()
	for i, s := range asked {
		reply := replies[i]
		if reply == nil || reply.Run == 0 || reply.From > reply.Head {
			t.forget(s)
			continue
		}
		// The host answered at some time between the two readings of the clock.
		back := func(d time.Duration) uint64 { return reply.Head - min(uint64(d), reply.Head) }
		start, unsure := back(after), back(before)
		if s.Host == t.local.Self {
			start, unsure = t.ownStart, t.ownStart
		}
		s.Full, s.Since, s.unsure = reply.From <= start && (unsure > 0 || s.Host == t.local.Self || before == 0), t.Began, unsure
		if !s.Full {
			s.Since = now.Add(-time.Duration(reply.Head - reply.From))
		}
		s.heard = max(start, reply.From)
		s.Start, opened = wire.Position{Run: reply.Run, At: s.heard}, append(opened, s)
	}
	return opened, nil
}

// age returns the time since the tail began. One that is too short would have a stretch begin
// after entries that the tail needs. A clock that is set back shortens the wall's reckoning, and
// a machine's sleep shortens the running time, so it takes the longer.
func (t *Tail) age() time.Duration {
	running := time.Duration(t.tails.log.Head().At - t.ownStart)
	return max(t.local.Env.Now().Round(0).Sub(t.Began), running)
}

func (t *Tail) register(hosts []ring.Peer) (added []*Stretch, err error) {
	ts := t.tails
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if slices.ContainsFunc(hosts, func(p ring.Peer) bool { return ts.perHost[p] >= MaxPerPeer }) {
		return nil, errTooMany
	}
	for _, host := range hosts {
		s := &Stretch{Host: host, tail: t, id: t.local.Env.Uint64()}
		ts.byID[s.id], added = s, append(added, s)
		ts.perHost[host]++
	}
	t.stretches = append(t.stretches, added...)
	return added, nil
}

func (t *Tail) forget(s *Stretch) {
	ts := t.tails
	ts.mu.Lock()
	defer ts.mu.Unlock()
	delete(ts.byID, s.id)
	if ts.perHost[s.Host]--; ts.perHost[s.Host] == 0 {
		delete(ts.perHost, s.Host)
	}
	s.Broken, t.stretches = true, slices.DeleteFunc(t.stretches, func(other *Stretch) bool { return other == s })
}

func (t *Tail) ask(ctx context.Context, stretches []*Stretch, cancel bool) []*wire.Logged {
	calls := make([]wire.Call, len(stretches))
	for i, s := range stretches {
		calls[i] = wire.Call{To: s.Host, Request: &wire.Subscribe{Query: t.query, ID: s.id, After: wire.Position{Run: s.Start.Run, At: s.heard}, Cancel: cancel}}
	}
	replies := make([]*wire.Logged, len(calls))
	for i, message := range t.local.Hedged(ctx, calls) {
		if replies[i], _ = message.(*wire.Logged); replies[i] == nil {
			t.local.Members.Absent(calls[i].To) // if it is down, have it probed
		}
	}
	return replies
}

// Renew begins a round: it extends all subscriptions, and asks each host how far its log has got.
func (t *Tail) Renew(ctx context.Context, hear Hear) {
	t.Round = Round{t.Round.Number + 1, t.local.Env.Now()}
	t.Start(ctx, t.Stretches(), hear)
}

// Start has new stretches join the last round.
func (t *Tail) Start(ctx context.Context, stretches []*Stretch, hear Hear) {
	replies := t.ask(ctx, stretches, false)
	t.Receive(hear) // a reply goes on from what has been sent before
	for i, s := range stretches {
		if s.Silent = replies[i] == nil; s.Silent {
			continue
		}
		if s.goalRound.Number == 0 {
			s.goal, s.goalRound = replies[i].Head, t.Round
		}
		s.take(replies[i], hear)
	}
}

// Receive hears the entries that the hosts have sent unasked.
func (t *Tail) Receive(hear Hear) {
	t.tails.mu.Lock()
	queue := t.queue
	t.queue, t.queuedWeight = nil, 0
	t.tails.mu.Unlock()
	for _, b := range queue {
		b.stretch.take(b.log, hear)
	}
}

func (s *Stretch) take(log *wire.Logged, hear Hear) {
	if s.Broken = s.Broken || log.Run != s.Start.Run || log.From > s.heard; s.Broken {
		return
	}
	if first := slices.IndexFunc(log.Entries, func(e wire.LogEntry) bool { return e.At > s.heard }); first >= 0 {
		hear(s, log.Entries[first:])
	}
	if s.heard = max(s.heard, log.To); s.goalRound.Number != 0 && s.heard >= s.goal {
		s.Reached, s.goalRound = s.goalRound, Round{}
	}
}

// Drop ends the stretches that pick wants, and returns how many those were.
func (t *Tail) Drop(ctx context.Context, pick func(*Stretch) bool) (dropped int) {
	var cancelled []*Stretch
	for _, s := range t.Stretches() {
		if !pick(s) {
			continue
		}
		if !s.Silent && !s.Broken {
			cancelled = append(cancelled, s)
		}
		t.forget(s)
		dropped++
	}
	t.ask(ctx, cancelled, true)
	return dropped
}

// Close drops every stretch.
func (t *Tail) Close(ctx context.Context) { t.Drop(ctx, func(*Stretch) bool { return true }) }
