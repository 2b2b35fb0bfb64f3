package changelog

import (
	"context"
	"fmt"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/env/envtest"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// host has a log, whose subscribers all give the same reply.
type host struct {
	*envtest.Env
	log   *Log
	tails *Tails
	start wire.Position
	reply wire.Message
	// pushes are all that were sent. tasks counts those that have been started and have not ended.
	pushes           []*wire.Notify
	tasks, mostTasks int
}

func newHost(t *testing.T, reply wire.Message) *host {
	s, err := store.Open(t.Context(), nil, "test")
	if err != nil {
		t.Fatal(err)
	}
	h := &host{reply: reply}
	h.Env = envtest.New(func(call wire.Call) wire.Message {
		h.pushes = append(h.pushes, call.Request.(*wire.Notify))
		return h.reply
	})
	local := member.NewLocal(member.Config{Self: ring.PeerOf("host"), Env: h})
	h.log, h.tails = New(local, records.NewDB(s, h, records.Quota{}, records.Settings{}))
	h.start = h.log.Head()
	return h
}

func (h *host) Go(task func(context.Context)) {
	h.tasks++
	h.mostTasks = max(h.mostTasks, h.tasks)
	h.Env.Go(func(ctx context.Context) {
		h.tasks--
		task(ctx)
	})
}

var everything = query.Query{Window: ring.AllNames}

func (h *host) subscribe(peer string, id int) {
	h.log.Subscribe(ring.PeerOf(peer), &wire.Subscribe{Query: everything, ID: uint64(id), After: h.start})
}

func (h *host) write() {
	h.log.Append(wire.LogEntry{Record: &protocol.Record{Name: "a", Publisher: "p"}})
}

func TestPushesTakeTurns(t *testing.T) {
	for _, test := range []struct{ peers, each, atOnce int }{
		{1, MaxPerPeer, maxPushesToPeer},
		{2, MaxPerPeer, 2 * maxPushesToPeer},
		{3 * maxPushes, 2, maxPushes},
	} {
		h := newHost(t, &wire.Notified{Known: true, Taken: true})
		for id := range test.peers * test.each {
			h.subscribe(fmt.Sprint(id/test.each), id)
		}
		h.write()
		h.RunTasks()
		served := map[uint64]bool{}
		for _, push := range h.pushes {
			served[push.ID] = true
		}
		if want := test.peers * test.each; h.mostTasks != test.atOnce || len(h.pushes) != want || len(served) != want {
			t.Errorf("%+v: %d pushes to %d subscriptions, %d at once", test, len(h.pushes), len(served), h.mostTasks)
		}
	}
}

func TestOwnWatchesDoNotWaitForOtherPeers(t *testing.T) {
	h := newHost(t, nil)
	for id := range 2 * maxPushes {
		h.subscribe(fmt.Sprint(id), id)
	}
	h.subscribe("host", 0)
	if h.write(); h.tasks != maxPushes+1 {
		t.Errorf("%d pushes have begun, want %d and the host's own", h.tasks, maxPushes)
	}
}

func TestARefusedPushWaitsForARenewal(t *testing.T) {
	for why, reply := range map[string]wire.Message{"no room": &wire.Notified{Known: true}, "silence": nil} {
		h := newHost(t, reply)
		h.Slept = func() { t.Fatalf("%s: the host means to try again by itself", why) }
		wantPushes := func(want int, when string) {
			t.Helper()
			if h.RunTasks(); len(h.pushes) != want {
				t.Fatalf("%s: %d pushes %s, want %d", why, len(h.pushes), when, want)
			}
		}
		h.subscribe("p", 1)
		for range 3 {
			h.write()
			wantPushes(1, "before a renewal")
		}
		h.subscribe("p", 1)
		wantPushes(2, "after one renewal")

		h.reply = &wire.Notified{Known: true, Taken: true}
		h.subscribe("p", 1)
		wantPushes(3, "after two")
		if got := len(h.pushes[2].Log.Entries); got != 3 {
			t.Errorf("%s: the subscriber got %d of 3 entries", why, got)
		}
		h.write()
		wantPushes(4, "once it takes them again")
	}
}
