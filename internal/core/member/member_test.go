package member

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/datadriven"

	"github.com/skipgraph/skipgraph/internal/core/env/envtest"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// transcript is a real table and detector, among peers that only answer probes.
type transcript struct {
	env      *envtest.Env
	local    *Local
	detector *Detector
	// behaviour is "silent", "gone" or "excluded". Any other peer answers.
	behaviour map[ring.Peer]string
	probes    map[ring.Peer][]int
	out       strings.Builder
}

func (*transcript) ReplyToProbe(ring.Peer) *wire.Probed                 { return &wire.Probed{} }
func (*transcript) HearProbed(context.Context, ring.Peer, *wire.Probed) {}

func newTranscript() *transcript {
	tr := &transcript{behaviour: map[ring.Peer]string{}, probes: map[ring.Peer][]int{}}
	tr.env = envtest.New(func(call wire.Call) wire.Message {
		tr.probes[call.To] = append(tr.probes[call.To], tr.local.Members.Now())
		return map[string]wire.Message{"": &wire.Probed{}, "gone": &wire.Gone{}}[tr.behaviour[call.To]]
	})
	tr.local = NewLocal(Config{Self: ring.PeerOf("self"), Env: tr.env, Allow: func(p ring.Peer) bool { return tr.behaviour[p] != "excluded" }})
	tr.local.Members.Subscribe(func(e Event) { tr.printf("%v: %v -> %v, because %s", e.Peer, e.From, e.To, e.Reason) })
	tr.local.OnResume(func() { tr.printf("resumed") })
	tr.detector = NewDetector(tr.local, tr)
	tr.local.Handler = func(from ring.Peer, request wire.Message) wire.Message {
		return tr.detector.AnswerProbe(from, request.(*wire.Probe))
	}
	return tr
}

func (tr *transcript) printf(format string, args ...any) {
	fmt.Fprintf(&tr.out, "tick %d: %s\n", tr.local.Members.Now(), fmt.Sprintf(format, args...))
}

// tick runs so many ticks, in each of which the talkers send a request.
func (tr *transcript) tick(count int, talkers []ring.Peer) {
	for range count {
		tr.env.Time = tr.env.Time.Add(timing.Tick)
		for _, p := range talkers {
			tr.local.Receive(p, &wire.Probe{})
		}
		tr.detector.Tick()
		tr.local.Members.Trim(func(ring.Peer) bool { return false })
		tr.env.RunTasks()
	}
}

func (tr *transcript) run(t *testing.T, command string, args []string) {
	members := tr.local.Members
	var peers []ring.Peer
	count := 0
	for _, arg := range args {
		if n, err := strconv.Atoi(arg); err == nil {
			count = n
		} else {
			peers = append(peers, ring.PeerOf(arg))
		}
	}
	switch command {
	case "tick":
		tr.tick(count, peers)
		return
	case "suspend":
		tr.env.Time = tr.env.Time.Add(time.Duration(count) * time.Second)
		return
	case "restart":
		tr.detector.ProbeSavedPeers(t.Context(), peers)
		return
	case "doubt-deaths":
		members.DoubtDeaths()
		return
	case "restarting":
		tr.printf("restarting: %q", members.Restarting().ID())
		return
	case "late-ticks":
		for range count {
			tr.env.Time = tr.env.Time.Add(timing.Tick)
			tr.tick(1, nil)
		}
		return
	case "snapshot":
		tr.printf("%+v", members.Snapshot())
		return
	}
	for _, p := range peers {
		switch command {
		case "silent", "gone", "excluded":
			tr.behaviour[p] = command
		case "answering":
			delete(tr.behaviour, p)
		case "ask":
			tr.local.Ask(t.Context(), p, &wire.Probe{})
		case "admit":
			members.Admit(p)
		case "farewell", "leave":
			tr.local.Receive(p, &wire.Probe{Rumours: []ring.Peer{p}, ForGood: command == "leave"})
		case "leave-during-reply":
			tr.local.Receive(p, &wire.Probe{Rumours: []ring.Peer{p}, ForGood: true})
			members.Answered(p)
		case "named":
			tr.printf("%v is absent: %t", p, members.Absent(p))
		case "status":
			tr.printf("%v: %+v", p, members.Status(p))
		case "partitioned":
			all, rejoining := members.Partitioned(p)
			tr.printf("partitioned, as told to %v: %v, of which rejoining: %v", p, all, rejoining)
		case "rejoining":
			tr.local.Receive(p, &wire.Probe{Rejoining: true})
		case "probes":
			tr.printf("%v was asked at ticks %v", p, tr.probes[p])
			delete(tr.probes, p)
		default:
			t.Fatalf("unknown command %q", command)
		}
	}
}

// Each line under "run" is a command and its peers. The tasks that it starts run before
// the next line. Rewrite the expected output with -rewrite.
func TestTranscripts(t *testing.T) {
	datadriven.Walk(t, "testdata", func(t *testing.T, path string) {
		tr := newTranscript()
		datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
			tr.out.Reset()
			for line := range strings.Lines(d.Input) {
				words := strings.Fields(line)
				tr.run(t, words[0], words[1:])
				tr.env.RunTasks()
			}
			return tr.out.String()
		})
	})
}

func crowd(count int) (*transcript, []ring.Peer) {
	tr := newTranscript()
	peers := make([]ring.Peer, count)
	for i := range peers {
		peers[i] = ring.PeerOf(fmt.Sprint("p", i))
		tr.local.Members.Admit(peers[i])
	}
	return tr, peers
}

func TestIdleProbesAreBoundedAndReachEveryPeer(t *testing.T) {
	tr, peers := crowd(100)
	const ticks = 2 + 100/aliveProbes
	tr.tick(ticks, nil)
	for _, p := range peers {
		if len(tr.probes[p]) != 1 {
			t.Fatalf("in %d ticks %v was probed at %v, want once", ticks, p, tr.probes[p])
		}
	}
}

func TestAFloodOfNewPeersDoesNotPushOutOldOnes(t *testing.T) {
	tr, peers := crowd(3 * keptContacts)
	linked := peers[len(peers)-1]
	tr.local.Members.Trim(func(p ring.Peer) bool { return p == linked })
	if got := tr.local.Members.Snapshot().Up; !slices.Equal(got, append(peers[:keptContacts], linked)) {
		t.Errorf("kept %v", got)
	}
}

func TestABatchIsAskedAgainUntilAllOfItIsAnswered(t *testing.T) {
	slow, silent := ring.PeerOf("slow"), ring.PeerOf("silent")
	env := envtest.New(func(call wire.Call) wire.Message {
		if call.To == silent {
			return nil
		}
		return &wire.Found{Places: []wire.Place{{Node: call.Request.(*wire.Find).Targets[0]}}}
	})
	batching := Batching[ring.Key, wire.Place]{
		Weight: ring.Key.Weight,
		Pack:   func(targets []ring.Key) wire.Message { return &wire.Find{Targets: targets} },
		Unpack: Unpacking(func(found *wire.Found) []wire.Place { return found.Places }),
	}
	answers := batching.Ask(t.Context(), NewLocal(Config{Env: env}), []Question[ring.Key]{
		{slow, ring.Key{Name: "a"}}, {silent, ring.Key{Name: "b"}}, {slow, ring.Key{Name: "c"}},
	})
	if answers[0].Node.Name != "a" || answers[1] != nil || answers[2].Node.Name != "c" {
		t.Errorf("got %v", answers)
	}
}

func TestTheVersionChangesBeforeAnEventIsSent(t *testing.T) {
	table := newTranscript().local.Members
	var seen []uint64
	table.subscribers = []func(Event){func(Event) { seen = append(seen, table.Version()) }}
	for _, name := range []string{"a", "a", "b"} {
		table.Answered(ring.PeerOf(name))
	}
	if want := []uint64{1, 2}; !slices.Equal(seen, want) {
		t.Errorf("the first subscriber saw versions %v, want %v", seen, want)
	}
}
