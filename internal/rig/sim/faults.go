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
type saboteur struct {
	world *World
	run   *run
}

// plot schedules the joins, leaves and faults of the whole run.
func (s saboteur) plot() {
	gap := map[Faults][2]time.Duration{
		NoFaults:   {0, 6 * time.Second},
		OneAtATime: {0, 10 * time.Second},
		Mixed:      {0, 50 * time.Second},
		Outages:    {0, 20 * time.Second},
		Losses:     {0, 20 * time.Second},
		Stalls:     {0, 30 * time.Second},
		Stress:     {0, 50 * time.Second},
	}[s.run.Faults]
	var next func()
	next = func() {
		if s.world.now >= s.run.until {
			return
		}
		switch {
		case s.run.Faults >= Stalls:
			s.stall()
		case s.run.Faults >= Outages:
			s.afflict()
		case s.run.Faults != OneAtATime || s.repaired():
			s.strike()
		}
		s.world.After(s.run.between(gap[0], gap[1]), next)
	}
	s.world.After(s.run.between(gap[0], gap[1]), next)
}

func (s saboteur) repaired() bool {
	if len(s.run.troubles) == 0 {
		// The first bucket begins with one voter, and cannot lose a host until it has gained the others.
		const founding = 5 * time.Second
		return s.world.Replicas == 0 || s.world.now > founding
	}
	last := s.run.troubles[len(s.run.troubles)-1]
	if last.until != Never {
		return s.world.now > last.until+repairTime
	}
	replaced := last.from
	if s.world.Replicas > 0 && !last.announced {
		replaced += s.world.RebalanceAfter // until then its buckets wait for it
	}
	return s.run.retired[last.peers[0]] && s.world.now > replaced+repairTime
}

// fit returns the members that nothing is wrong with, shuffled.
func (s saboteur) fit() []*Peer {
	fit := slices.DeleteFunc(s.world.Live(), func(p *Peer) bool {
		return s.run.retired[p] || s.run.stopping[p] || p.process.suspended || s.run.busy[p] == 0
	})
	s.world.Rand.Shuffle(len(fit), func(i, j int) { fit[i], fit[j] = fit[j], fit[i] })
	return fit
}

func (s saboteur) strike() {
	fit := s.fit()
	kinds := map[Faults]int{NoFaults: 2, OneAtATime: 8, Mixed: 11}[s.run.Faults]
	kind := s.world.Rand.IntN(kinds)
	if len(fit) <= 2+s.world.Replicas {
		kind = 0
	} else if kind > 1 {
		s.run.result.Faults++
	}
	switch kind {
	case 0:
		s.joinLater(s.world.add(&Peer{joiner: true}))
	case 1:
		s.leave(fit[0])
	case 2, 3:
		s.crash(fit[:1], kind == 3)
	case 4:
		s.stop(fit[0])
	case 5:
		t, d := s.run.trouble(fit[0]), s.outage()
		fit[0].Suspend(d)
		s.world.After(d, func() { s.recover(t) })
	case 6:
		s.jump(fit[0])
	case 7:
		s.split(fit[:1])
	case 8, 9:
		s.split(fit[:1+s.world.Rand.IntN(len(fit)/2)])
	case 10:
		s.crash(fit[:len(fit)*6/10], s.world.Rand.IntN(2) == 0)
	}
}

// jump spares a peer that has lost its disk, as wipe spares one whose clock has jumped. Its new
// writes could be numbered below an old one that no quorum has, and nothing can tell it so.
func (s saboteur) jump(p *Peer) {
	if !s.run.forgetful[p] {
		jump := s.run.between(-time.Hour, time.Hour)
		s.world.logf("%v's clock jumps by %v", p, jump)
		p.Skew += jump
	}
	s.recover(s.run.trouble(p))
}

func (s saboteur) wipe(p *Peer) {
	if p.Skew == 0 {
		s.world.logf("%v loses its disk", p)
		s.run.forgetful[p] = true
		p.Wipe()
	}
}

func (s saboteur) outage() time.Duration {
	return max(min(s.run.between(0, pick(s.world, s.run.outages...)), s.run.until-s.world.now), 0)
}

// recover ends a trouble once its peers are ready.
func (s saboteur) recover(t *trouble) {
	if slices.ContainsFunc(t.peers, func(p *Peer) bool { return p.Up() && !p.Index.Stats().Ready }) {
		s.world.After(time.Second, func() { s.recover(t) })
		return
	}
	t.until = s.world.now
}

func (s saboteur) joinLater(p *Peer) {
	fit := slices.DeleteFunc(s.fit(), func(other *Peer) bool { return other == p })
	if len(fit) == 0 {
		p.Crash(false)
		return
	}
	via := fit[0]
	s.world.logf("%v joins through %v", p, via)
	s.run.busy[p] = 0
	// Until it has heard of others, a joiner is cut off by the loss of its one contact.
	for _, other := range fit[1:] {
		p.remembered = append(p.remembered, other.ID)
	}
	p.Go(func(ctx context.Context) {
		// Under hybrid placement it may be a voter by now, and giving up would lose a disk.
		for tries := 0; tries < len(fit) || s.world.Replicas > 0; tries++ {
			contact := fit[tries%len(fit)]
			if tries >= len(fit) {
				_ = Sleep(ctx, time.Second)
				contact = pick(s.world, s.world.Peers...)
			}
			if contact != p && !contact.client && p.Join(WithTimeout(ctx, opTimeout), contact) == nil && !s.run.retired[contact] && s.reachable(p, contact) {
				s.run.employ(p)
				return
			}
		}
		s.world.After(0, func() { s.retire(p) })
	})
}

func (s saboteur) reachable(from, to *Peer) bool {
	return to.Up() && !from.Index.Peers().IsDown(to.ID)
}

func (s saboteur) retire(p *Peer) {
	s.run.retired[p] = true
	s.down(p, false)
}

func (s saboteur) down(p *Peer, vanish bool) {
	if p.diskless && p.Up() {
		s.run.forgetful[p] = true
		s.run.lostRows = s.run.lostRows || p.Index.Stats().Buckets > 0
	}
	p.Crash(vanish)
	s.run.oracle.abandon(p.ID)
}

func (s saboteur) leave(p *Peer) {
	s.world.logf("%v leaves", p)
	s.run.retired[p] = true
	t := &trouble{peers: []*Peer{p}, from: s.world.now, until: Never, announced: true}
	if s.run.Faults != NoFaults {
		s.run.troubles = append(s.run.troubles, t)
	}
	p.Go(func(ctx context.Context) {
		for s.run.busy[p] > 0 {
			_ = Sleep(ctx, time.Second/10)
		}
		s.run.busy[p]++
		err := p.Leave(WithTimeout(ctx, 2*time.Minute))
		if t.from = s.world.now; err != nil && s.world.Replicas > 0 {
			s.world.logf("%v stays: %v", p, err)
			s.world.After(0, func() { s.stay(p, t) })
			return
		}
		s.world.After(0, func() { s.down(p, false) }) // if it has failed, this is a crash
	})
}

// stay restarts a peer that could not leave. One with no disk runs on, or this would be a further loss.
func (s saboteur) stay(p *Peer, t *trouble) {
	s.run.retired[p], s.run.busy[p] = false, 0
	if !p.diskless || !p.Up() {
		s.down(p, false)
		p.Restart()
		s.run.employ(p)
	}
	s.recover(t)
}

func (s saboteur) crash(peers []*Peer, forGood bool) {
	for _, p := range peers {
		t := s.run.trouble(p)
		if s.down(p, s.world.Rand.IntN(2) == 0); forGood {
			s.run.retired[p] = true
			continue
		}
		if s.world.Replicas > 0 && s.run.Faults == OneAtATime && s.world.Rand.IntN(3) == 0 {
			s.wipe(p)
		}
		s.restartLater(p, t)
	}
}

func (s saboteur) stop(p *Peer) {
	s.world.logf("%v is told to stop", p)
	t := s.run.trouble(p)
	t.announced = true
	s.run.stopping[p] = true
	p.Stop(func() {
		s.run.stopping[p] = false
		s.down(p, false)
		s.restartLater(p, t)
	})
}

func (s saboteur) restartLater(p *Peer, t *trouble) {
	s.world.After(max(s.outage(), 0), func() {
		p.Restart()
		s.run.employ(p)
		s.recover(t)
	})
}

// split cuts some peers off from the rest, in one direction or both.
func (s saboteur) split(side []*Peer) {
	if len(s.world.cuts) > 0 {
		return
	}
	rest := slices.DeleteFunc(slices.Clone(s.world.Peers), func(p *Peer) bool { return slices.Contains(side, p) })
	ways, d := s.world.Rand.IntN(4), s.outage()
	s.world.logf("%v are cut off for %v (way %d)", side, d, ways)
	if ways != 0 {
		s.world.Cut(side, rest)
	}
	if ways != 1 {
		s.world.Cut(rest, side)
	}
	t := s.run.trouble(side...)
	t.apart = true
	s.world.After(d, func() {
		s.world.Heal()
		s.recover(t)
	})
}

// calm ends loss and duplication. Every fault is over by the end of the traffic.
func (s saboteur) calm() {
	s.world.logf("calm")
	net := &s.world.Net
	net.Loss, net.Duplicates, net.ProbeLoss = 0, 0, 0
	if s.run.Hasty {
		net.Delay, net.Jitter = net.Delay/haste, net.Jitter/haste
	}
	s.world.Run(2 * time.Second)
	s.redirectClients()
}

// redirectClients gives an address to each client that has never heard of any member that is
// left. The simulator has no discovery, so it could not find one.
func (s saboteur) redirectClients() {
	live := s.world.Live()
	for _, p := range s.world.Peers {
		if !p.client || !p.Up() || len(live) == 0 {
			continue
		}
		known := p.Index.Peers().Snapshot()
		contacts := slices.Concat(p.remembered, known.Up, known.Dead)
		if !slices.ContainsFunc(live, func(member *Peer) bool { return slices.Contains(contacts, member.ID) }) {
			s.world.logf("%v is given the address of %v", p, live[0])
			p.Go(func(ctx context.Context) { _ = p.Join(ctx, live[0]) }) // if that fails, the run does not settle
		}
	}
}
