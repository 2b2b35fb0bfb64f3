package sim

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// afflict strikes once in a run of Outages or Losses. It spares no number of hosts.
func (r saboteur) afflict() {
	w, fit := r.world, r.fit()
	if len(fit) == 0 {
		return
	}
	some := fit[:1+w.Rand.IntN(len(fit))]
	r.result.Faults++
	switch w.Rand.IntN(map[Faults]int{Outages: 14, Losses: 19}[r.Faults]) {
	case 0:
		r.joinLater(w.add(&Peer{joiner: true}))
	case 1:
		r.joinLater(w.add(&Peer{joiner: true, diskless: true}))
	case 2:
		r.leaveUnlessLast(fit[0])
	case 3, 4:
		r.crash(fit[:1], false)
	case 5:
		r.crash(some, false)
	case 6:
		r.crash(fit, false) // a power cut
	case 7, 8:
		for _, p := range some[:min(len(some), 3)] {
			r.stop(p)
		}
	case 9:
		r.sleep(some[:min(len(some), 2)])
	case 10:
		if w.TombstoneLife == 0 { // beside a short life, it would be a jump of years
			r.jump(fit[0])
		}
	case 11, 12:
		r.divide(some)
	case 13:
		r.fray()
	default:
		r.lose(fit[0])
	}
}

func (r saboteur) othersWithDisks(p *Peer) bool {
	return slices.ContainsFunc(r.world.Peers, func(other *Peer) bool { return other != p && !other.client && !other.diskless && !r.retired[other] })
}

func (r saboteur) leaveUnlessLast(p *Peer) {
	if r.othersWithDisks(p) {
		r.leave(p)
	}
}

// sleep is short beside a tombstone's life. A process wakes with its messages still to send.
func (r saboteur) sleep(peers []*Peer) {
	d := min(r.outage(), cmp.Or(r.world.TombstoneLife/4, time.Hour))
	for _, p := range peers {
		p.Suspend(d)
	}
}

// divide cuts some peers off from the rest, in one direction or both. A few may reach both sides.
func (r saboteur) divide(side []*Peer) {
	w := r.world
	bridges := w.Rand.IntN(3) == 0
	rest := slices.DeleteFunc(slices.Clone(w.Peers), func(p *Peer) bool { return slices.Contains(side, p) || bridges && w.Rand.IntN(3) == 0 })
	ways, d := w.Rand.IntN(4), r.outage()
	w.logf("%v are cut off from %v for %v (way %d)", side, rest, d, ways)
	if ways != 0 {
		w.After(d, w.Cut(side, rest))
	}
	if ways != 1 {
		w.After(d, w.Cut(rest, side))
	}
}

// fray leaves each peer reaching only some of the others.
func (r saboteur) fray() {
	w, d := r.world, r.outage()
	w.logf("a third of the links are cut for %v", d)
	for _, a := range w.Peers {
		for _, b := range w.Peers {
			if a != b && w.Rand.IntN(6) == 0 {
				w.After(d, w.Cut([]*Peer{a}, []*Peer{b}))
			}
		}
	}
}

// lose takes a peer's disk: for good, for an empty one, or for a backup.
func (r saboteur) lose(p *Peer) {
	w := r.world
	kind := w.Rand.IntN(4)
	backup, backedUp := r.backups[p]
	switch {
	case p.diskless || p.Skew != 0:
		return
	case kind == 0 && r.othersWithDisks(p):
		r.crash([]*Peer{p}, true)
	case kind == 1:
		r.crash([]*Peer{p}, false)
		if r.wipe(p); len(p.remembered) == 0 {
			w.Recovered = append(w.Recovered, ring.AllNames) // it was the whole network, and begins another
		}
	case backedUp:
		r.crash([]*Peer{p}, false)
		w.logf("%v is restored from a backup", p)
		p.Restore(backup)
		r.forgetful[p] = true
	default:
		r.backups[p] = p.Backup()
		return
	}
	r.lostRows = true
}

// recoverByHand is the operator who finds that a lost disk has left a hole.
func (r saboteur) recoverByHand() error {
	r.world.Run(repairTime)
	operator := slices.IndexFunc(r.world.Live(), func(p *Peer) bool { return !p.diskless })
	p := r.world.Live()[max(operator, 0)]
	return r.world.Do(p, settleLimit, func(ctx context.Context) error {
		_, err := p.Index.Recover(ctx, false)
		return err
	})
}
