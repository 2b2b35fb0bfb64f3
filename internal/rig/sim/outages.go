package sim

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// afflict strikes once in a run of Outages or Losses. It spares no number of hosts.
func (s saboteur) afflict() {
	w, fit := s.world, s.fit()
	if len(fit) == 0 {
		return
	}
	some := fit[:1+w.Rand.IntN(len(fit))]
	s.run.result.Faults++
	switch w.Rand.IntN(map[Faults]int{Outages: 14, Losses: 19}[s.run.Faults]) {
	case 0:
		s.joinLater(w.add(&Peer{joiner: true}))
	case 1:
		s.joinLater(w.add(&Peer{joiner: true, diskless: true}))
	case 2:
		s.leaveUnlessLast(fit[0])
	case 3, 4:
		s.crash(fit[:1], false)
	case 5:
		s.crash(some, false)
	case 6:
		s.crash(fit, false) // a power cut
	case 7, 8:
		for _, p := range some[:min(len(some), 3)] {
			s.stop(p)
		}
	case 9:
		s.sleep(some[:min(len(some), 2)])
	case 10:
		if w.TombstoneLife == 0 { // beside a short life, it would be a jump of years
			s.jump(fit[0])
		}
	case 11, 12:
		s.divide(some)
	case 13:
		s.fray()
	default:
		s.lose(fit[0])
	}
}

func (s saboteur) othersWithDisks(p *Peer) bool {
	return slices.ContainsFunc(s.world.Peers, func(other *Peer) bool { return other != p && !other.client && !other.diskless && !s.run.retired[other] })
}

func (s saboteur) leaveUnlessLast(p *Peer) {
	if s.othersWithDisks(p) {
		s.leave(p)
	}
}

// sleep is short beside a tombstone's life. A process wakes with its messages still to send.
func (s saboteur) sleep(peers []*Peer) {
	d := min(s.outage(), cmp.Or(s.world.TombstoneLife/4, time.Hour))
	for _, p := range peers {
		p.Suspend(d)
	}
}

// divide cuts some peers off from the rest, in one direction or both. A few may reach both sides.
func (s saboteur) divide(side []*Peer) {
	w := s.world
	bridges := w.Rand.IntN(3) == 0
	rest := slices.DeleteFunc(slices.Clone(w.Peers), func(p *Peer) bool { return slices.Contains(side, p) || bridges && w.Rand.IntN(3) == 0 })
	ways, d := w.Rand.IntN(4), s.outage()
	w.logf("%v are cut off from %v for %v (way %d)", side, rest, d, ways)
	if ways != 0 {
		w.After(d, w.Cut(side, rest))
	}
	if ways != 1 {
		w.After(d, w.Cut(rest, side))
	}
}

// fray leaves each peer reaching only some of the others.
func (s saboteur) fray() {
	w, d := s.world, s.outage()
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
func (s saboteur) lose(p *Peer) {
	w := s.world
	kind := w.Rand.IntN(4)
	backup, backedUp := s.run.backups[p]
	switch {
	case p.diskless || p.Skew != 0:
		return
	case kind == 0 && s.othersWithDisks(p):
		s.crash([]*Peer{p}, true)
	case kind == 1:
		s.crash([]*Peer{p}, false)
		if s.wipe(p); len(p.remembered) == 0 {
			w.Recovered = append(w.Recovered, ring.AllNames) // it was the whole network, and begins another
		}
	case backedUp:
		s.crash([]*Peer{p}, false)
		w.logf("%v is restored from a backup", p)
		p.Restore(backup)
		s.run.forgetful[p] = true
	default:
		s.run.backups[p] = p.Backup()
		return
	}
	s.run.lostRows = true
}

// recoverByHand is the operator who finds that a lost disk has left a hole.
func (s saboteur) recoverByHand() error {
	s.world.Run(repairTime)
	operator := slices.IndexFunc(s.world.Live(), func(p *Peer) bool { return !p.diskless })
	p := s.world.Live()[max(operator, 0)]
	return s.world.Do(p, settleLimit, func(ctx context.Context) error {
		_, err := p.Index.Recover(ctx, false)
		return err
	})
}
