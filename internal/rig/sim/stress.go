package sim

import (
	"slices"
	"time"
)

// stall strikes once in a run of Stalls or Stress, and starts a watch in the midst of it.
func (s saboteur) stall() {
	w, fit := s.world, s.fit()
	if len(fit) < 4 {
		return
	}
	some := fit[:1+w.Rand.IntN(min(3, len(fit)/2))]
	s.run.result.Faults++
	switch w.Rand.IntN(map[Faults]int{Stalls: 4, Stress: 10}[s.run.Faults]) {
	case 0:
		s.slowDisk(fit[0])
	case 1:
		s.starve(fit[0])
	case 2:
		s.pauseAll()
	case 3:
		s.joinLater(w.add(&Peer{joiner: true}))
	case 4, 5:
		t, d := s.run.trouble(some...), s.outage()
		for _, p := range some {
			p.Suspend(d)
		}
		w.After(d, func() { s.recover(t) })
	case 6, 7:
		s.crash(some, false)
	case 8:
		s.stop(fit[0])
	case 9:
		s.failDisk(fit[0])
	}
	watcher := fit[len(fit)-1]
	w.After(s.run.between(0, 3*time.Second), func() {
		if watcher.Up() {
			s.run.watch(watcher, w.Rand.IntN(2) == 0)
		}
	})
}

// during makes a peer slow for a while. It is then not relied on to answer in time.
func (s saboteur) during(p *Peer, undo func()) {
	t := s.run.trouble(p)
	t.slow = true
	s.world.After(s.outage(), func() {
		undo()
		t.until = s.world.now
	})
}

func (s saboteur) slowDisk(p *Peer) {
	disk := p.Disk
	disk.ReadTime, disk.SyncTime = s.run.between(0, 100*time.Millisecond), s.run.between(0, 3*time.Second)
	s.world.logf("%v's disk takes %v a read and %v a sync", p, disk.ReadTime, disk.SyncTime)
	s.during(p, func() { disk.ReadTime, disk.SyncTime = 0, 0 })
}

func (s saboteur) failDisk(p *Peer) {
	disk := p.Disk
	disk.FailWrites, disk.FailReads = true, s.world.Rand.IntN(2) == 0
	s.world.logf("%v's disk fails (reads too: %v)", p, disk.FailReads)
	s.during(p, func() { disk.FailWrites, disk.FailReads = false, false })
}

func (s saboteur) starve(p *Peer) {
	p.Starved = s.run.between(0, 3*time.Second)
	s.world.logf("%v waits up to %v for its processor", p, p.Starved)
	s.during(p, func() { p.Starved = 0 })
}

// pauseAll is a machine that stops with every peer on it. It is no trouble: nothing that
// was promised before it is any less so afterwards.
func (s saboteur) pauseAll() {
	w := s.world
	if slices.ContainsFunc(w.Peers, func(p *Peer) bool { return p.Up() && p.process.suspended }) {
		return
	}
	// Other troubles end by the world's clock, which would shorten the time to repair them.
	if slices.ContainsFunc(s.run.troubles, func(t *trouble) bool { return !t.slow && (t.until == Never || w.now < t.until+repairTime) }) {
		return
	}
	d := s.outage()
	for _, p := range w.Peers {
		if p.Up() {
			p.Suspend(d + s.run.between(0, time.Second/2))
		}
	}
}
