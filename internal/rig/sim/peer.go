package sim

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/ipfs/go-datastore"

	"github.com/skipgraph/skipgraph/internal/core"
	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/layout"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Peer is a machine: an identity and a disk, which outlast its processes.
type Peer struct {
	ID ring.Peer
	// Index is that of the latest process.
	Index *core.Index
	// Skew is added to the peer's wall clock, and Lag to each of its messages.
	Skew, Lag time.Duration
	// Starved is the longest that a timer or a message waits for the processor.
	Starved time.Duration
	// Disk is nil unless the world has Disks.
	Disk *Disk
	// MaxBytes bounds what the peer stores, and Mirrors are the prefixes that it mirrors, from its next start.
	MaxBytes int64
	Mirrors  []string
	// Site is its zone and weight, from its next start.
	Site wire.Site
	// Bytes is its part of [Traffic.Bytes], sent or received.
	Bytes int
	// Refuse, if set, picks the requests that the peer leaves undone and unanswered.
	Refuse func(from *Peer, request wire.Message) bool
	// Lie, if set, replaces the peer's replies.
	Lie func(request, reply wire.Message) wire.Message

	world  *World
	number int
	client bool
	// diskless is set for a peer whose store ends with its process, and joiner for one that is told to join.
	diskless, joiner bool
	born             time.Duration
	store            *store.Store
	remembered       []ring.Peer
	process          *process
	placement        *placement
	// refuses is set if requests fail at once while the peer is down, as when only
	// its process has died, and not by timing out.
	refuses bool
}

func (p *Peer) String() string { return p.ID.ID() }

// Add starts a new member, alone.
func (w *World) Add() *Peer { return w.add(&Peer{}) }

// AddClient starts a new client.
func (w *World) AddClient() *Peer { return w.add(&Peer{client: true}) }

// AddDiskless starts a new member that keeps its records in memory.
func (w *World) AddDiskless() *Peer { return w.add(&Peer{diskless: true}) }

func (w *World) add(p *Peer) *Peer {
	p.world, p.number, p.born = w, len(w.Peers), w.now
	// The random part makes order and membership vector depend on the seed.
	p.ID = ring.PeerOf(fmt.Sprintf("%04x-p%d", w.Rand.Uint32()>>16, p.number))
	w.Peers, w.byID[p.ID] = append(w.Peers, p), p
	if w.Mirrors != nil {
		p.Mirrors = w.Mirrors(p.number, p.client)
	}
	p.Wipe()
	p.Restart()
	return p
}

// Grow adds members one by one, each joining through a random earlier one.
func (w *World) Grow(count int) error {
	for range count {
		live := w.Live()
		p := w.Add()
		if len(live) == 0 {
			continue
		}
		via := live[w.Rand.IntN(len(live))]
		join := func(ctx context.Context) error { return p.Join(ctx, via) }
		err := w.Do(p, 5*time.Minute, join)
		if err != nil && w.Net.Loss > 0 { // its few first requests may all have been lost, and a daemon tries again too
			err = w.Do(p, 5*time.Minute, join)
		}
		if err != nil {
			return fmt.Errorf("%v joining through %v: %w", p, via, err)
		}
	}
	return nil
}

// Join joins through another peer.
func (p *Peer) Join(ctx context.Context, via *Peer) error {
	p.remembered = append(p.remembered, via.ID)
	return p.Index.Join(ctx, []ring.Peer{via.ID})
}

// Up reports whether the peer has a process, even a suspended one.
func (p *Peer) Up() bool { return p.process != nil && !p.process.dead }

// Go starts a task that ends with the peer's process.
func (p *Peer) Go(task func(ctx context.Context)) { p.process.Go(task) }

// Wipe gives a peer that is down an empty disk. If it has been in a network, it is told to join that.
func (p *Peer) Wipe() {
	var disk datastore.Batching
	if p.world.Disks && !p.diskless {
		p.Disk = &Disk{Batching: datastore.NewMapDatastore(), world: p.world}
		disk = p.Disk
	}
	p.store, p.joiner = must(store.Open(context.Background(), disk, Network)), p.joiner || len(p.remembered) > 0
	if disk == nil && !p.diskless {
		p.store = p.store.Copy() // which stands for a disk
	}
}

// Backup is a peer's store and the members that it knew, at one moment.
type Backup struct {
	store      *store.Store
	remembered []ring.Peer
}

// Backup is for a world without Disks.
func (p *Peer) Backup() Backup {
	p.remember()
	return Backup{p.store.Copy(), slices.Clone(p.remembered)}
}

// Restore gives a peer that is down a disk with a backup on it.
func (p *Peer) Restore(b Backup) {
	p.store, p.remembered = b.store.Copy(), slices.Clone(b.remembered)
	must(0, p.store.SetMeta(context.Background(), store.IdentityMeta, nil))
	must(0, p.store.SetMeta(context.Background(), store.MirrorIdentityMeta, nil))
}

func (p *Peer) remember() {
	members := p.Index.Peers().Snapshot()
	p.remembered = ring.Union(p.remembered, slices.Concat(members.Up, members.Dead)...)
}

// must is for errors that only a broken simulator can cause.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Restart starts a process on what the disk holds.
func (p *Peer) Restart() {
	w := p.world
	w.logf("%v starts", p)
	p.process = &process{world: w, peer: p}
	if p.Disk != nil {
		p.Disk.FailReads = false // or it could not start
	}
	cfg := core.Config{
		Member: member.Config{Self: p.ID, Env: p.process, Client: p.client, ReportMisbehaviour: func(liar ring.Peer, reason string) {
			w.Reported = append(w.Reported, liar.ID()+": "+reason)
		}},
		Graph:  graph.Config{Network: Network, Alphabet: w.Alphabet, Successors: w.Successors},
		Layout: layout.Config{Joiner: p.joiner, TombstoneLife: w.TombstoneLife, Site: p.Site},
		Store:  p.store, Rules: records.Rules{Sign: sign, Verify: verify, VerifyBatch: verifyBatch}, Quota: records.Quota{MaxBytes: p.MaxBytes}, Settings: w.settings(),
		Mirrors: p.Mirrors,
	}
	cfg.Member.Log = slog.New(logHandler{p})
	if w.Replicas > 0 {
		p.placement = &placement{pinned: w.pinned}
		cfg.Layout.Placement = p.placement
		w.announce(p)
	}
	p.Index = must(core.Open(context.Background(), cfg))
	p.Index.Peers().Subscribe(func(e member.Event) {
		if e.To == member.Dead && e.From.IsUp() && !e.Announced() {
			w.Verdicts = append(w.Verdicts, fmt.Sprintf("at %v %v declared %v dead", w.now, p, e.Peer))
		}
	})
	p.Index.Start(p.remembered)
}

func (w *World) settings() records.Settings {
	return records.Settings{
		Replicas: w.Replicas, BucketSize: w.BucketSize, MaxPerPublisher: w.MaxPerPublisher,
		RebalanceAfter: cmp.Or(w.RebalanceAfter, timing.RebalanceAfter), RecoverAfter: w.RecoverAfter,
	}
}

// Crash kills the process wherever it is. It must not be called from a task of
// the peer. If the machine vanishes too, requests to it time out.
func (p *Peer) Crash(vanish bool) {
	if !p.Up() {
		return
	}
	p.world.logf("%v is down", p)
	p.remember()
	p.refuses = !vanish
	p.process.kill()
	if p.world.Replicas > 0 {
		p.world.forget(p)
	}
	if p.diskless {
		p.Wipe()
	}
}

// Discard ends a client that will not be back, and frees its memory.
func (p *Peer) Discard() {
	p.process.kill()
	p.Index, p.store, p.placement = nil, nil, &placement{}
}

// Stop is what a daemon does when it is told to: it steps down, says farewell and ends. Then it calls stopped.
func (p *Peer) Stop(stopped func()) {
	p.Go(func(ctx context.Context) {
		p.Index.StepDown(ctx)
		p.Index.Pause(WithTimeout(ctx, time.Second))
		p.world.After(0, func() {
			p.Crash(false)
			stopped()
		})
	})
}

// Leave takes the peer out of the network. It must be called from one of its tasks.
func (p *Peer) Leave(ctx context.Context) error { return p.Index.Leave(ctx, false) }

// Suspend freezes the process for d. Messages to it wait.
func (p *Peer) Suspend(d time.Duration) {
	p.world.logf("%v sleeps for %v", p, d)
	process := p.process
	process.suspended, process.wakes = true, p.world.now+d
	p.world.After(d, func() {
		frozen := process.frozen
		process.suspended, process.frozen = false, nil
		// After a real resume, timers and sockets race.
		p.world.Rand.Shuffle(len(frozen), func(i, j int) { frozen[i], frozen[j] = frozen[j], frozen[i] })
		for _, f := range frozen {
			process.run(f)
		}
	})
}

// sign stands in for a signature, which would take most of a run's time.
func sign(r *protocol.Record) error {
	r.Signature = fingerprint(*r)
	return nil
}

func verify(r protocol.Record) error {
	if !bytes.Equal(r.Signature, fingerprint(r)) {
		return protocol.ErrInvalid
	}
	return nil
}

func verifyBatch(batch []protocol.Record) bool {
	return !slices.ContainsFunc(batch, func(r protocol.Record) bool { return verify(r) != nil })
}

func fingerprint(r protocol.Record) []byte {
	r.Signature = nil
	return binary.BigEndian.AppendUint64(nil, xxhash.Sum64(r.Brief().AppendBody([]byte(r.Name+string(r.Publisher)))))
}
