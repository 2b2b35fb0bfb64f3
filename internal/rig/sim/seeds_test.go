package sim

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sync/errgroup"

	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

var (
	seeds     = flag.Int("seeds", 0, "how many seeds each scenario runs; by default 12, or 4 where there are replicas")
	firstSeed = flag.Uint64("first", 1, "the first of those seeds")
	onlySeed  = flag.Uint64("seed", 0, "replay this seed, with a log")
)

func TestMain(m *testing.M) {
	// Most worlds are small and short-lived, so collect seldom. A few are large.
	debug.SetGCPercent(400)
	debug.SetMemoryLimit(3 << 30)
	ballast := make([]byte, 32<<20)
	m.Run()
	runtime.KeepAlive(ballast)
}

// register is one record: a write sets it, and a read must see the last write.
var register = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		op := input.(Op)
		if op.Read {
			return op.Value == state, state
		}
		return true, op.Value
	},
}

func linearizable(history []Op) bool {
	operations := make([]porcupine.Operation, len(history))
	for i, op := range history {
		operations[i] = porcupine.Operation{Input: op, Call: op.Began, Return: op.Acked}
	}
	return porcupine.CheckOperations(register, operations)
}

// runEach plays so many seeds of a scenario, on all cores.
func runEach(s Scenario, first uint64, count int) []Result {
	results := make([]Result, count)
	var runs errgroup.Group
	runs.SetLimit(runtime.GOMAXPROCS(0))
	for i := range results {
		s := s
		s.Seed = first + uint64(i)
		runs.Go(func() error {
			results[i] = s.Run()
			return nil
		})
	}
	_ = runs.Wait() // each result has its own error
	return results
}

func runSeeds(t *testing.T, s Scenario) {
	t.Parallel()
	first, count := *firstSeed, cmp.Or(*seeds, 12/max(s.Replicas, 1))
	if *onlySeed != 0 {
		first, count, s.Log = *onlySeed, 1, os.Stdout
	}
	var total Result
	var settled []time.Duration
	recovered := 0
	for i, result := range runEach(s, first, count) {
		s.Seed = first + uint64(i)
		if s.Faults == NoFaults && result.Err == nil {
			if i := slices.IndexFunc(result.Histories, func(h []Op) bool { return !linearizable(h) }); i >= 0 {
				result.Err = fmt.Errorf("this history is not linearizable: %+v", result.Histories[i])
			}
		}
		if result.Err != nil {
			t.Errorf("%v\nreplay: go test ./internal/rig/sim -run '^%s$' -seed %d", result.Err, t.Name(), s.Seed)
		}
		total.Writes, total.Reads, total.Faults = total.Writes+result.Writes, total.Reads+result.Reads, total.Faults+result.Faults
		total.InScope, total.Partial = total.InScope+result.InScope, total.Partial+result.Partial
		total.Events, total.Resets, total.Resumes = total.Events+result.Events, total.Resets+result.Resets, total.Resumes+result.Resumes
		total.Mirrored += result.Mirrored
		settled = append(settled, result.Settled)
		if result.Recovered {
			recovered++
		}
	}
	slices.Sort(settled)
	t.Logf("%d seeds: %d faults, %d writes, %d reads (%d held to completeness, %d partial), %d events, %d resets, %d resumes, %d from mirrors, %d recovered; settled in %v at the median, %v at worst",
		count, total.Faults, total.Writes, total.Reads, total.InScope, total.Partial, total.Events, total.Resets, total.Resumes, total.Mirrored, recovered, settled[count/2], settled[count-1])
	if total.InScope == 0 && *onlySeed == 0 {
		t.Error("no read was held to completeness")
	}
}

func TestSeedsOneSuccessor(t *testing.T)    { runSeeds(t, Scenario{Successors: 1}) }
func TestSeedsThreeSuccessors(t *testing.T) { runSeeds(t, Scenario{Successors: 3}) }
func TestSeedsMixedFaults(t *testing.T)     { runSeeds(t, Scenario{Faults: Mixed}) }

func TestSeedsStalls(t *testing.T) { runSeeds(t, Scenario{Faults: Stalls}) }
func TestSeedsStress(t *testing.T) { runSeeds(t, Scenario{Faults: Stress}) }

func TestSeedsHybridCalm(t *testing.T)   { runSeeds(t, Scenario{Replicas: 3}) }
func TestSeedsHybridChurn(t *testing.T)  { runSeeds(t, Scenario{Replicas: 3, Faults: OneAtATime}) }
func TestSeedsHybridStalls(t *testing.T) { runSeeds(t, Scenario{Replicas: 3, Faults: Stalls}) }
func TestSeedsHybridStress(t *testing.T) { runSeeds(t, Scenario{Replicas: 3, Faults: Stress}) }

// anyNetwork has the seed pick the number of hosts and of replicas.
func anyNetwork(s Scenario) Scenario {
	s.Replicas, s.AnyReplicas = 3, true
	return s
}

func TestSeedsOutages(t *testing.T) { runSeeds(t, anyNetwork(Scenario{Faults: Outages})) }
func TestSeedsLosses(t *testing.T)  { runSeeds(t, anyNetwork(Scenario{Faults: Losses})) }
func TestSeedsHasty(t *testing.T)   { runSeeds(t, anyNetwork(Scenario{Faults: Outages, Hasty: true})) }
func TestSeedsFooled(t *testing.T)  { runSeeds(t, anyNetwork(Scenario{Faults: Outages, Fooled: true})) }

func TestSeedsRecoverAfter(t *testing.T) {
	runSeeds(t, anyNetwork(Scenario{Faults: Losses, RecoverAfter: 20 * time.Second}))
}

func TestALostEventIsCaughtWhileTheWatchRuns(t *testing.T) {
	t.Parallel()
	// A watch that is slow or has been reset is excused until the end, so some show only then.
	const runs = 5
	early := 0
	for seed := range uint64(runs) {
		result := Scenario{Seed: seed + 1, Faults: Stalls, losesEvent: func(e watch.Event) bool {
			return e.Type == watch.Put && strings.HasPrefix(e.Record.Name, "a/0")
		}}.Run()
		if result.Err == nil {
			t.Errorf("seed %d passed", seed+1)
		} else if strings.Contains(result.Err.Error(), "and no reset") {
			early++
		}
	}
	if early <= runs/2 {
		t.Errorf("only %d of %d were caught while the watch ran", early, runs)
	}
}

func TestALostChangeIsCaught(t *testing.T) {
	t.Parallel()
	for _, replicas := range []int{0, 3} {
		result := Scenario{Seed: 1, Replicas: replicas, losesChange: func(e watch.Event) bool { return e.Type == watch.Delete }}.Run()
		if result.Err == nil || !strings.Contains(result.Err.Error(), "replaying the changes") {
			t.Errorf("%d replicas: got %v", replicas, result.Err)
		}
	}
}

// The hosts keep quiet when just one of their buckets has changed.
func TestAMirrorThatMissesAChangeIsCaught(t *testing.T) {
	t.Parallel()
	result := Scenario{Seed: 1, Replicas: 3, planted: func(reply wire.Message) {
		if inventory, ok := reply.(*wire.Inventoried); ok && len(inventory.Buckets) == 1 {
			inventory.Buckets = nil
		}
	}}.Run()
	if result.Err == nil || !strings.Contains(result.Err.Error(), "the mirror at") {
		t.Errorf("got %v", result.Err)
	}
}

func TestAWrongResumeIsCaught(t *testing.T) {
	t.Parallel()
	// The first run in which a watcher loses its connection must fail.
	var result Result
	for seed := uint64(1); seed <= 10 && result.Resumes == 0; seed++ {
		result = Scenario{Seed: seed, Peers: 12, resumesWrongly: true}.Run()
	}
	if result.Err == nil || !strings.Contains(result.Err.Error(), "came back in time") {
		t.Errorf("got %v after %d resumes", result.Err, result.Resumes)
	}
}

func TestOneSeedGivesOneTrace(t *testing.T) {
	t.Parallel()
	for _, s := range []Scenario{{Seed: 1}, {Seed: 2, Faults: Mixed}, {Seed: 3, Replicas: 3, Faults: OneAtATime}, {Seed: 4, Replicas: 3, Faults: Stress}} {
		first, again := s.Run().Traffic.Trace, s.Run().Traffic.Trace
		s.Seed += 100
		if other := s.Run().Traffic.Trace; first != again || first == other {
			t.Errorf("%+v: traces %x and %x of one seed, %x of another", s, first, again, other)
		}
	}
}
