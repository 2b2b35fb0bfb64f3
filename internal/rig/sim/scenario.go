package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Scenario is one run: peers that write, read, watch, join and leave, while
// things go wrong; then calm, in which they must converge. The seed picks
// whatever is left zero.
type Scenario struct {
	Seed                        uint64
	Peers, Alphabet, Successors int
	// Replicas is zero for owner placement. Otherwise buckets have a few records each.
	Replicas int
	Faults   Faults
	// AnyReplicas has the seed pick from 1 to 5 in place of Replicas, and as few as one host.
	AnyReplicas bool
	// RecoverAfter is the hosts' setting. Without it, ranges that have lost disks are recovered at the end.
	RecoverAfter time.Duration
	// Hasty makes every timeout ten times shorter beside the network's delays. Fooled has most
	// of the failure detector's probes vanish, so that it takes live peers for dead.
	Hasty, Fooled bool
	Log           io.Writer

	// planted spoils the first members' replies, to show that runs can fail.
	planted func(reply wire.Message)
	// losesEvent and resumesWrongly do the same for watches.
	losesEvent     func(watch.Event) bool
	resumesWrongly bool
	// losesChange does so for the readers of a mirror's changes.
	losesChange func(watch.Event) bool
}

// Result is what a run did, and what was wrong with it.
type Result struct {
	Peers, Faults                   int
	Writes, Reads, Partial, InScope int
	// Events counts the writes that a watch was held to, Resets the resets, and Resumes how
	// often a watcher came back.
	Events, Resets, Resumes int
	// Mirrored counts the listings from mirrors that were judged.
	Mirrored int
	// Recovered is set if any range was.
	Recovered bool
	// Settled is how long after the last fault the checker first passed.
	Settled time.Duration
	Traffic Traffic
	// Histories has the operations on each of a few much-used records.
	Histories [][]Op
	// Err is the first broken promise.
	Err error
}

const (
	calmTraffic = 20 * time.Second
	// stormTraffic is shorter, since its faults come thick and fast.
	stormTraffic  = 2 * time.Minute
	faultyTraffic = 150 * time.Second
	opTimeout     = 40 * time.Second
	settleLimit   = 3 * time.Minute
	// haste is the factor of Scenario.Hasty.
	haste = 10
	// briefLife lets tombstones go within a run.
	briefLife = 40 * time.Second
)

type run struct {
	world *World
	Scenario
	oracle *oracle
	result Result
	// flawless is set if no peer fails and no message is lost in the whole run.
	flawless bool
	// lostRows is set once a disk with replicas has been lost. forgetful has the peers that have lost theirs.
	lostRows  bool
	forgetful map[*Peer]bool
	backups   map[*Peer]Backup
	// outages are the choices for the longest that a fault lasts.
	outages  []time.Duration
	until    time.Duration
	troubles []*trouble
	// busy counts each peer's workers, and retired marks those that left for good.
	busy              map[*Peer]int
	retired, stopping map[*Peer]bool
	watchers          []*watcher
	replays           map[*Peer]*replay
	// survived has the newest version of each record on any disk when the faults ended.
	survived map[ring.Key]protocol.Record
	values   int
	appends  int
}

// Run plays the scenario.
func (s Scenario) Run() Result {
	w := New(Config{
		Seed: s.Seed, Alphabet: s.Alphabet, Successors: s.Successors, Replicas: s.Replicas, RecoverAfter: s.RecoverAfter, Log: s.Log, Disks: s.Faults >= Stalls,
		Mirrors: mirrorsOf,
	})
	defer w.Close()
	r := &run{
		world: w, Scenario: s, oracle: newOracle(), outages: []time.Duration{3 * time.Second, 20 * time.Second, time.Minute},
		busy: map[*Peer]int{}, retired: map[*Peer]bool{}, stopping: map[*Peer]bool{}, forgetful: map[*Peer]bool{}, backups: map[*Peer]Backup{},
		replays: map[*Peer]*replay{},
	}
	r.pickSettings()
	r.fail(r.play())
	r.result.Peers, r.result.Traffic = len(w.Peers), w.Traffic
	r.oracle.history.Scan(func(b *recordHistory) bool {
		if history := b.gets; len(history) > 0 {
			for _, op := range b.writes {
				history = append(history, *op)
			}
			r.result.Histories = append(r.result.Histories, history)
		}
		return true
	})
	return r.result
}

func (r *run) pickSettings() {
	w := r.world
	if r.Alphabet == 0 {
		w.Alphabet = pick(w, 2, 2, 4, 16)
	}
	if r.Replicas > 0 {
		w.BucketSize, w.RebalanceAfter = pick(w, 4, 8, 8, 24), pick[time.Duration](w, 5, 20, 20, 60)*time.Second
	}
	if r.AnyReplicas {
		w.Replicas, r.Peers = pick(w, 1, 2, 3, 3, 3, 3, 4, 5), cmp.Or(r.Peers, pick(w, 1, 2, 2, 3, 3, 4, 5, 5, 6, 7, 9))
	}
	if r.Peers == 0 {
		r.Peers = 3 + r.Replicas + w.Rand.IntN(8)
	}
	if r.Faults >= Stalls {
		r.Peers = max(r.Peers, 5)
	}
	w.Net = NetConditions{
		Delay: time.Millisecond, Jitter: pick[time.Duration](w, 2, 20, 200) * time.Millisecond,
		Loss: pick(w, 0, 0.002, 0.01), Duplicates: pick(w, 0, 0.05),
	}
	if r.Replicas > 0 {
		w.Net.Lateness = 90 * time.Second
	}
	if r.Faults == Outages && w.Rand.IntN(3) == 0 {
		w.TombstoneLife, w.Net.Lateness, r.outages = briefLife, briefLife/10, append(r.outages, 3*briefLife)
	}
	r.flawless = r.Faults == NoFaults && w.Net.Loss == 0 && !r.Hasty && !r.Fooled
	w.logf("%d peers, %d replicas, size %d, alphabet %d, life %v, rebalancing after %v, %+v",
		r.Peers, w.Replicas, w.BucketSize, w.Alphabet, w.TombstoneLife, w.RebalanceAfter, w.Net)
}

func pick[T any](w *World, choices ...T) T { return choices[w.Rand.IntN(len(choices))] }

func (r *run) between(low, high time.Duration) time.Duration {
	return low + time.Duration(r.world.Rand.Int64N(int64(high-low)))
}

func (r *run) fail(err error) {
	if err != nil && r.result.Err == nil {
		r.world.logf("FAILED: %v", err)
		r.result.Err = fmt.Errorf("at %v: %w", r.world.now, err)
	}
}

func (r *run) play() error {
	if err := r.world.Grow(r.Peers); err != nil {
		return err
	}
	r.until = r.world.now + cmp.Or(map[Faults]time.Duration{NoFaults: calmTraffic, Outages: stormTraffic, Losses: stormTraffic}[r.Faults], faultyTraffic)
	if net := &r.world.Net; r.Hasty {
		net.Delay, net.Jitter = haste*net.Delay, haste*net.Jitter
	}
	if r.Fooled {
		r.world.Net.ProbeLoss = pick(r.world, 0.7, 0.9, 1)
	}
	for _, p := range r.world.Live() {
		if r.employ(p); r.planted != nil {
			p.Lie = func(_, reply wire.Message) wire.Message {
				r.planted(reply)
				return reply
			}
		}
	}
	faults := saboteur{r.world, r}
	faults.joinLater(r.world.AddClient())
	faults.plot()
	r.world.RunUntil(r.until-r.world.now, func() bool { return r.result.Err != nil })
	if r.result.Err != nil {
		return nil
	}

	faults.calm()
	calmed := r.world.now
	r.survived = r.world.stored()
	idle := func() bool {
		return !slices.ContainsFunc(r.world.Peers, func(p *Peer) bool { return p.Up() && r.busy[p] > 0 || r.stopping[p] })
	}
	if !r.world.RunUntil(settleLimit, idle) {
		return ErrStuck
	}
	if r.lostRows && r.RecoverAfter == 0 {
		if err := faults.recoverByHand(); err != nil {
			return fmt.Errorf("recovering: %w", err)
		}
	}
	if err := r.world.Settle(settleLimit); err != nil {
		return err
	}
	r.result.Settled = r.world.now - calmed
	if r.result.Recovered = len(r.world.Recovered) > 0; r.result.Recovered && !r.lostRows && r.RecoverAfter == 0 {
		return errors.New("a range was recovered unasked")
	}
	if len(r.world.Reported) > 0 {
		return fmt.Errorf("an honest peer was taken for a liar: %s", r.world.Reported[0])
	}
	if r.Faults == Stalls && len(r.world.Verdicts) > 0 {
		return fmt.Errorf("slow was taken for dead: %s", r.world.Verdicts[0])
	}
	return r.compareListings()
}

// compareListings demands of every member the same complete answer, holding all
// that was acknowledged, and of every watcher and mirror the same copy.
func (r *run) compareListings() error {
	r.world.Run(watchersCatchUp)
	var first map[ring.Key]string
	for _, p := range r.world.Live() {
		a := answer{began: r.oracle.tick(), window: ring.AllNames}
		err := r.world.Do(p, opTimeout, func(ctx context.Context) error {
			return r.collect(ctx, p, query.Query{Window: ring.AllNames}, &a)
		})
		if err == nil && len(a.holes) > 0 {
			err = fmt.Errorf("it is partial: %v", a.holes)
		}
		s := scope{current: anyKey, present: func(key ring.Key) bool { return r.world.byID[key.Publisher].Up() }}
		if r.world.Replicas > 0 {
			s, _ = r.scopeOf(p, r.world.now)
		}
		if r.result.Recovered {
			err = errors.Join(err, r.world.keepsWhatSurvived(r.survived, a))
		}
		if err = errors.Join(err, r.oracle.judge(a, s)); err != nil {
			return fmt.Errorf("the last listing at %v: %w", p, err)
		}

		listing := map[ring.Key]string{}
		for _, record := range a.records {
			listing[keyOf(record)] = string(record.Value)
		}
		if first == nil {
			first = listing
		} else if !maps.Equal(first, listing) {
			return fmt.Errorf("%v lists %d records, and another member a different %d", p, len(listing), len(first))
		}
	}
	for _, m := range r.watchers {
		if !m.process.dead {
			if err := m.equals(first); err != nil {
				return fmt.Errorf("the watcher at %v (synced: %v): %w", m.process.peer, m.warned != Never, err)
			}
		}
	}
	return r.compareMirrors(first)
}
