package member

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env/envtest"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// echoes is a combiner among peers that answer each name with itself, but for "silent".
type echoes struct {
	Combiner[string, string]
	env  *envtest.Env
	sent []string
}

func newEchoes(most int) *echoes {
	e := &echoes{}
	e.env = envtest.New(func(call wire.Call) wire.Message {
		reply, names := &wire.Found{}, ""
		for _, target := range call.Request.(*wire.Find).Targets {
			reply.Places, names = append(reply.Places, wire.Place{Node: target}), names+target.Name
		}
		if e.sent = append(e.sent, fmt.Sprint(call.To, ":", names)); call.To.ID() == "silent" {
			return nil
		}
		return reply
	})
	e.Local, e.Most = NewLocal(Config{Self: ring.PeerOf("self"), Env: e.env}), most
	e.Weight = func(string) int { return 1 }
	e.Pack = func(names []string) wire.Message {
		find := &wire.Find{}
		for _, name := range names {
			find.Targets = append(find.Targets, ring.Key{Name: name})
		}
		return find
	}
	e.Unpack = Unpacking(func(found *wire.Found) (names []string) {
		for _, place := range found.Places {
			names = append(names, place.Node.Name)
		}
		return names
	})
	return e
}

// runTasksOnce has the other tasks run during the asker's next wait.
func (e *echoes) runTasksOnce() {
	e.env.Slept = func() {
		e.env.Slept = nil
		e.env.RunTasks()
	}
}

func TestQuestionsOfManyTasksShareAMessage(t *testing.T) {
	e, p, q, silent := newEchoes(3), ring.PeerOf("p"), ring.PeerOf("q"), ring.PeerOf("silent")
	e.Tell(ToEach([]ring.Peer{p, q}, "a"))
	e.Tell(ToEach([]ring.Peer{p}, "b"))
	e.runTasksOnce()
	answers := e.Ask(t.Context(), []Question[string]{{q, "c"}, {p, "d"}, {silent, "e"}, {p, "f"}}, nil)
	if want := []string{"p:abd", "p:f", "q:ac", "silent:e"}; !slices.Equal(e.sent, want) {
		t.Errorf("sent %v, want %v", e.sent, want)
	}
	if *answers[0] != "c" || *answers[1] != "d" || answers[2] != nil || *answers[3] != "f" {
		t.Errorf("got %v", answers)
	}

	e.sent = nil
	e.Tell(ToEach([]ring.Peer{p}, "g"))
	if e.env.RunTasks(); !slices.Equal(e.sent, []string{"p:g"}) {
		t.Errorf("a later question was sent as %v", e.sent)
	}
}

func TestAnAskerWithEnoughAnswersLeavesAStraggler(t *testing.T) {
	e, quick, slow := newEchoes(3), ring.PeerOf("quick"), ring.PeerOf("slow")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	// Only the quick peer's message is ever sent. An asker that went on waiting is stopped.
	e.env.Slept = func() {
		e.env.Slept = nil
		e.flush(ctx, quick)
		answered := e.env.Time
		e.env.Slept = func() {
			if e.env.Time.Sub(answered) > timing.MinHedge {
				cancel()
			}
		}
	}
	answers := e.Ask(ctx, ToEach([]ring.Peer{quick, slow}, "a"), func(answers []*string) bool { return answers[0] != nil })
	if answers[0] == nil || answers[1] != nil || ctx.Err() != nil {
		t.Errorf("got %v, and %v", answers, ctx.Err())
	}
}

func TestTheClockIsHeldAgainstMostMembers(t *testing.T) {
	const hour = time.Hour
	for why, test := range map[string]struct {
		// behind is how far each member's clock is behind this one, and delay how long a reply takes.
		behind      []time.Duration
		delay, want time.Duration
	}{
		"no members":                      {},
		"a fast clock":                    {behind: []time.Duration{hour, hour, hour}, want: hour},
		"a slow one":                      {behind: []time.Duration{-hour, 0, -hour}, want: -hour},
		"one wrong member of three":       {behind: []time.Duration{0, hour, 0}},
		"one of two, ahead":               {behind: []time.Duration{-hour, 0}},
		"one of two, behind":              {behind: []time.Duration{0, hour}},
		"a slow reply is no wrong clock":  {behind: []time.Duration{0}, delay: time.Second},
		"and takes only its own time off": {behind: []time.Duration{hour}, delay: time.Second, want: hour - time.Second/2},
	} {
		var env *envtest.Env
		behind := map[ring.Peer]time.Duration{}
		env = envtest.New(func(call wire.Call) wire.Message {
			env.Time = env.Time.Add(test.delay)
			return &wire.Probed{Clock: env.Time.Add(-test.delay/2 - behind[call.To]).UnixMilli()}
		})
		local := NewLocal(Config{Self: ring.PeerOf("self"), Env: env})
		for i, offset := range test.behind {
			p := ring.PeerOf(fmt.Sprint("p", i))
			behind[p] = offset
			local.Members.Answered(p)
		}
		measured := local.MeasureClock(t.Context())
		if kept, known := local.Members.ClockOffset(); measured != test.want || kept != test.want || known != (len(behind) > 0) {
			t.Errorf("%s: measured %v and kept %v (known: %t), want %v", why, measured, kept, known, test.want)
		}
	}
}

func TestProbesCarryTheClock(t *testing.T) {
	tr, peers := crowd(1)
	if got := tr.local.Receive(peers[0], &wire.Probe{}).(*wire.Probed).Clock; got != tr.env.Time.UnixMilli() {
		t.Errorf("a reply at %v says %v", tr.env.Time, time.UnixMilli(got))
	}
	// The transcript's peers say that it is 1970.
	tr.tick(3, nil)
	if offset, known := tr.local.Members.ClockOffset(); !known || offset < 50*365*24*time.Hour {
		t.Errorf("idle probes show an offset of %v (known: %t)", offset, known)
	}
}
