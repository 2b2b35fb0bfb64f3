package sim

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// Faults is how much goes wrong in a scenario, besides loss and delay.
type Faults int

// In all of them, peers also join and leave.
const (
	// NoFaults has nothing more.
	NoFaults Faults = iota
	// OneAtATime has crashes, restarts, lost disks, sleeps, isolation and clock
	// jumps, each after the last is repaired.
	OneAtATime
	// Mixed has them overlap, and adds splits and crashes of 60% of the peers. It is for owner placement.
	Mixed
	// Outages is for hybrid placement, as Losses is. It has every fault that loses no disk, and they overlap.
	Outages
	// Losses also has disks that are wiped, restored from a backup, or gone for good.
	Losses
	// Stalls has slow disks, slow processors, and pauses that all peers share. Nobody
	// may be declared dead for those.
	Stalls
	// Stress has slow and failing disks, slow processors, pauses that some peers share,
	// and restarts of up to three peers at once. They overlap, and watches begin during them.
	Stress
)

const (
	// earliestDeath is the least silence for which a peer may be declared dead.
	earliestDeath = 9 * time.Second
	// repairTime is how long after a fault the graph may take to be whole again.
	repairTime = 45 * time.Second
	// returnTime is how long a peer that is ready again may take to be readable,
	// where a peer that declared it dead must first hear from it.
	returnTime = 25 * time.Second
)

// trouble is a time in which some peers were not honest, current members.
type trouble struct {
	peers       []*Peer
	from, until time.Duration
	// announced troubles get their peers declared dead at once.
	announced bool
	// apart is set if the peers run on, as a network of their own.
	apart bool
	// slow is set if the peers may miss replies, but not so many as to be declared dead.
	slow bool
}

func (r *run) trouble(peers ...*Peer) *trouble {
	t := &trouble{peers: peers, from: r.world.now, until: Never}
	r.troubles = append(r.troubles, t)
	return t
}

// scopeOf returns what is promised of a read, and whether that is completeness. Under hybrid
// placement it always is, but for the ranges that have been recovered.
func (r *run) scopeOf(reader *Peer, began time.Duration) (scope, bool) {
	if r.world.Replicas == 0 {
		return r.ownerScopeOf(reader, began)
	}
	unrecovered := func(key ring.Key) bool {
		return !slices.ContainsFunc(r.world.Recovered, func(span ring.Span) bool { return span.Contains(key) })
	}
	return scope{current: unrecovered, present: unrecovered}, len(ring.AllNames.Without(r.world.Recovered)) > 0
}

func (r *run) ownerScopeOf(reader *Peer, began time.Duration) (scope, bool) {
	var failing, excused, apart []*Peer
	for _, t := range r.troubles {
		lasted := min(r.world.now, t.until) - t.from
		readable := returnTime
		if t.apart {
			readable = repairTime // being ready says nothing of a peer that must merge
		}
		if (t.announced || lasted >= earliestDeath && !t.slow) && began-readable < t.until {
			excused = append(excused, t.peers...)
			for _, p := range r.world.Peers {
				// Until the sides have merged, either may answer a client or take in a joiner.
				if t.apart && (slices.Contains(t.peers, p) || p.client || p.born > t.from) {
					apart, excused = append(apart, p), append(excused, p)
				}
			}
		}
		if t.until == Never && began < t.from+repairTime || t.until != Never && began < t.until+repairTime || t.apart && t.until == Never {
			failing = append(failing, t.peers...)
		}
	}
	slices.SortFunc(failing, func(a, b *Peer) int { return a.number - b.number })
	promised := len(slices.Compact(failing)) < r.world.Successors && !slices.Contains(apart, reader)
	return scope{current: anyKey, present: func(key ring.Key) bool {
		p := r.world.byID[key.Publisher]
		return promised && !r.retired[p] && !slices.Contains(excused, p)
	}}, promised
}

// saboteur causes the faults of a run, and ends them.
type saboteur struct{ *run }

// plot schedules the joins, leaves and faults of the whole run.
func (r saboteur) plot() {
	gap := map[Faults][2]time.Duration{
		NoFaults:   {0, 6 * time.Second},
		OneAtATime: {0, 10 * time.Second},
		Mixed:      {0, 50 * time.Second},
		Outages:    {0, 20 * time.Second},
		Losses:     {0, 20 * time.Second},
		Stalls:     {0, 30 * time.Second},
		Stress:     {0, 50 * time.Second},
	}[r.Faults]
	var next func()
	next = func() {
		if r.world.now >= r.until {
			return
		}
		switch {
		case r.Faults >= Stalls:
			r.stall()
		case r.Faults >= Outages:
			r.afflict()
		case r.Faults != OneAtATime || r.repaired():
			r.strike()
		}
		r.world.After(r.between(gap[0], gap[1]), next)
	}
	r.world.After(r.between(gap[0], gap[1]), next)
}

func (r saboteur) repaired() bool {
	if len(r.troubles) == 0 {
		return true
	}
	last := r.troubles[len(r.troubles)-1]
	if last.until == Never && !r.retired[last.peers[0]] {
		return false
	}
	return r.world.now > last.from+repairTime && (last.until == Never || r.world.now > last.until+repairTime)
}

// fit returns the members that nothing is wrong with, shuffled.
func (r saboteur) fit() []*Peer {
	fit := slices.DeleteFunc(r.world.Live(), func(p *Peer) bool { return r.retired[p] || r.stopping[p] || p.process.suspended || r.busy[p] == 0 })
	r.world.Rand.Shuffle(len(fit), func(i, j int) { fit[i], fit[j] = fit[j], fit[i] })
	return fit
}

func (r saboteur) strike() {
	fit := r.fit()
	kinds := map[Faults]int{NoFaults: 2, OneAtATime: 8, Mixed: 11}[r.Faults]
	kind := r.world.Rand.IntN(kinds)
	if len(fit) <= 2+r.world.Replicas {
		kind = 0
	} else if kind > 1 {
		r.result.Faults++
	}
	switch kind {
	case 0:
		r.joinLater(r.world.add(&Peer{joiner: true}))
	case 1:
		r.leave(fit[0])
	case 2, 3:
		r.crash(fit[:1], kind == 3)
	case 4:
		r.stop(fit[0])
	case 5:
		t, d := r.trouble(fit[0]), r.outage()
		fit[0].Suspend(d)
		r.world.After(d, func() { r.recover(t) })
	case 6:
		r.jump(fit[0])
	case 7:
		r.split(fit[:1])
	case 8, 9:
		r.split(fit[:1+r.world.Rand.IntN(len(fit)/2)])
	case 10:
		r.crash(fit[:len(fit)*6/10], r.world.Rand.IntN(2) == 0)
	}
}

// jump spares a peer that has lost its disk, as wipe spares one whose clock has jumped. Its new
// writes could be numbered below an old one that no quorum has, and nothing can tell it so.
func (r saboteur) jump(p *Peer) {
	if !r.forgetful[p] {
		jump := r.between(-time.Hour, time.Hour)
		r.world.logf("%v's clock jumps by %v", p, jump)
		p.Skew += jump
	}
	r.recover(r.trouble(p))
}

func (r saboteur) wipe(p *Peer) {
	if p.Skew == 0 {
		r.world.logf("%v loses its disk", p)
		r.forgetful[p] = true
		p.Wipe()
	}
}

func (r saboteur) outage() time.Duration {
	return max(min(r.between(0, pick(r.world, r.outages...)), r.until-r.world.now), 0)
}

// recover ends a trouble once its peers are ready.
func (r saboteur) recover(t *trouble) {
	if slices.ContainsFunc(t.peers, func(p *Peer) bool { return p.Up() && !p.Index.Stats().Ready }) {
		r.world.After(time.Second, func() { r.recover(t) })
		return
	}
	t.until = r.world.now
}

func (r saboteur) joinLater(p *Peer) {
	fit := slices.DeleteFunc(r.fit(), func(other *Peer) bool { return other == p })
	if len(fit) == 0 {
		p.Crash(false)
		return
	}
	via := fit[0]
	r.world.logf("%v joins through %v", p, via)
	r.busy[p] = 0
	// Until it has heard of others, a joiner is cut off by the loss of its one contact.
	for _, other := range fit[1:] {
		p.remembered = append(p.remembered, other.ID)
	}
	p.Go(func(ctx context.Context) {
		// Under hybrid placement it may be a voter by now, and giving up would lose a disk.
		for tries := 0; tries < len(fit) || r.world.Replicas > 0; tries++ {
			contact := fit[tries%len(fit)]
			if tries >= len(fit) {
				_ = Sleep(ctx, time.Second)
				contact = pick(r.world, r.world.Peers...)
			}
			if contact != p && !contact.client && p.Join(WithTimeout(ctx, opTimeout), contact) == nil && !r.retired[contact] && r.reachable(p, contact) {
				r.employ(p)
				return
			}
		}
		r.world.After(0, func() { r.retire(p) })
	})
}

func (r saboteur) reachable(from, to *Peer) bool {
	return to.Up() && !from.Index.Peers().IsDown(to.ID)
}

func (r saboteur) retire(p *Peer) {
	r.retired[p] = true
	r.down(p, false)
}

func (r saboteur) down(p *Peer, vanish bool) {
	if p.diskless && p.Up() {
		r.forgetful[p] = true
		r.lostRows = r.lostRows || p.Index.Stats().Buckets > 0
	}
	p.Crash(vanish)
	r.oracle.abandon(p.ID)
}

func (r saboteur) leave(p *Peer) {
	r.world.logf("%v leaves", p)
	r.retired[p] = true
	t := &trouble{peers: []*Peer{p}, from: r.world.now, until: Never, announced: true}
	if r.Faults != NoFaults {
		r.troubles = append(r.troubles, t)
	}
	p.Go(func(ctx context.Context) {
		for r.busy[p] > 0 {
			_ = Sleep(ctx, time.Second/10)
		}
		r.busy[p]++
		err := p.Leave(WithTimeout(ctx, 2*time.Minute))
		if t.from = r.world.now; err != nil && r.world.Replicas > 0 {
			r.world.logf("%v stays: %v", p, err)
			r.world.After(0, func() { r.stay(p, t) })
			return
		}
		r.world.After(0, func() { r.down(p, false) }) // if it has failed, this is a crash
	})
}

// stay restarts a peer that could not leave.
func (r saboteur) stay(p *Peer, t *trouble) {
	r.retired[p] = false
	r.down(p, false)
	p.Restart()
	r.employ(p)
	r.recover(t)
}

func (r saboteur) crash(peers []*Peer, forGood bool) {
	for _, p := range peers {
		t := r.trouble(p)
		if r.down(p, r.world.Rand.IntN(2) == 0); forGood {
			r.retired[p] = true
			continue
		}
		if r.world.Replicas > 0 && r.Faults == OneAtATime && r.world.Rand.IntN(3) == 0 {
			r.wipe(p)
		}
		r.restartLater(p, t)
	}
}

func (r saboteur) stop(p *Peer) {
	r.world.logf("%v is told to stop", p)
	t := r.trouble(p)
	t.announced = true
	r.stopping[p] = true
	p.Stop(func() {
		r.stopping[p] = false
		r.down(p, false)
		r.restartLater(p, t)
	})
}

func (r saboteur) restartLater(p *Peer, t *trouble) {
	r.world.After(max(r.outage(), 0), func() {
		p.Restart()
		r.employ(p)
		r.recover(t)
	})
}

// split cuts some peers off from the rest, in one direction or both.
func (r saboteur) split(side []*Peer) {
	if len(r.world.cuts) > 0 {
		return
	}
	rest := slices.DeleteFunc(slices.Clone(r.world.Peers), func(p *Peer) bool { return slices.Contains(side, p) })
	ways, d := r.world.Rand.IntN(4), r.outage()
	r.world.logf("%v are cut off for %v (way %d)", side, d, ways)
	if ways != 0 {
		r.world.Cut(side, rest)
	}
	if ways != 1 {
		r.world.Cut(rest, side)
	}
	t := r.trouble(side...)
	t.apart = true
	r.world.After(d, func() {
		r.world.Heal()
		r.recover(t)
	})
}

// calm ends loss and duplication. Every fault is over by the end of the traffic.
func (r saboteur) calm() {
	r.world.logf("calm")
	net := &r.world.Net
	net.Loss, net.Duplicates, net.ProbeLoss = 0, 0, 0
	if r.Hasty {
		net.Delay, net.Jitter = net.Delay/haste, net.Jitter/haste
	}
	r.world.Run(2 * time.Second)
}
