package sim

import (
	"slices"
	"time"
)

// stall strikes once in a run of Stalls or Stress, and starts a watch in the midst of it.
func (r saboteur) stall() {
	w, fit := r.world, r.fit()
	if len(fit) < 4 {
		return
	}
	some := fit[:1+w.Rand.IntN(min(3, len(fit)/2))]
	r.result.Faults++
	switch w.Rand.IntN(map[Faults]int{Stalls: 4, Stress: 10}[r.Faults]) {
	case 0:
		r.slowDisk(fit[0])
	case 1:
		r.starve(fit[0])
	case 2:
		r.pauseAll()
	case 3:
		r.joinLater(w.add(&Peer{joiner: true}))
	case 4, 5:
		t, d := r.trouble(some...), r.outage()
		for _, p := range some {
			p.Suspend(d)
		}
		w.After(d, func() { r.recover(t) })
	case 6, 7:
		r.crash(some, false)
	case 8:
		r.stop(fit[0])
	case 9:
		r.failDisk(fit[0])
	}
	watcher := fit[len(fit)-1]
	w.After(r.between(0, 3*time.Second), func() {
		if watcher.Up() {
			r.watch(watcher, w.Rand.IntN(2) == 0)
		}
	})
}

// during makes a peer slow for a while. It is then not relied on to answer in time.
func (r saboteur) during(p *Peer, undo func()) {
	t := r.trouble(p)
	t.slow = true
	r.world.After(r.outage(), func() {
		undo()
		t.until = r.world.now
	})
}

func (r saboteur) slowDisk(p *Peer) {
	disk := p.Disk
	disk.ReadTime, disk.SyncTime = r.between(0, 100*time.Millisecond), r.between(0, 3*time.Second)
	r.world.logf("%v's disk takes %v a read and %v a sync", p, disk.ReadTime, disk.SyncTime)
	r.during(p, func() { disk.ReadTime, disk.SyncTime = 0, 0 })
}

func (r saboteur) failDisk(p *Peer) {
	disk := p.Disk
	disk.FailWrites, disk.FailReads = true, r.world.Rand.IntN(2) == 0
	r.world.logf("%v's disk fails (reads too: %v)", p, disk.FailReads)
	r.during(p, func() { disk.FailWrites, disk.FailReads = false, false })
}

func (r saboteur) starve(p *Peer) {
	p.Starved = r.between(0, 3*time.Second)
	r.world.logf("%v waits up to %v for its processor", p, p.Starved)
	r.during(p, func() { p.Starved = 0 })
}

// pauseAll is a machine that stops with every peer on it. It is no trouble: nothing that
// was promised before it is any less so afterwards.
func (r saboteur) pauseAll() {
	w := r.world
	if slices.ContainsFunc(w.Peers, func(p *Peer) bool { return p.Up() && p.process.suspended }) {
		return
	}
	// Other troubles end by the world's clock, which would shorten the time to repair them.
	if slices.ContainsFunc(r.troubles, func(t *trouble) bool { return !t.slow && (t.until == Never || w.now < t.until+repairTime) }) {
		return
	}
	d := r.outage()
	for _, p := range w.Peers {
		if p.Up() {
			p.Suspend(d + r.between(0, time.Second/2))
		}
	}
}
