package records

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/member"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/store"
	"github.com/skipgraph/skipgraph/internal/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// keeperBatch and keeperRest bound the rate of hand-over.
	keeperBatch = 512
	keeperRest  = 20 * time.Millisecond
	// lingerTicks is how long a replica stays after its successors are linked. A
	// page that began before they were must still find it.
	lingerTicks = 12
	retryTicks  = 2
	// refusalTicks is how often replicas that a host has refused are offered again.
	refusalTicks = 300
	// pollsPerTick is how many co-hosts are asked for their epochs. It is all that
	// settled replicas cost, however many there are.
	pollsPerTick = 2
)

// keeper is the task that keeps each stored record on all of its hosts.
//
// A replica is settled once every other host has confirmed it. It is looked at
// again when membership changes, or when one of those hosts changes its epoch.
type keeper struct {
	*Index
	view   [3]uint64
	polled int
	// shed is set if replicas were dropped since the epoch last changed.
	shed bool
	// refusals is set if a host has refused a replica since all were last looked at.
	refusals bool
}

func (ix *Index) keep(ctx context.Context) {
	k := &keeper{Index: ix}
	for ix.wake.Wait(ctx, tick) == nil && !ix.local.Stopped() {
		if _, away := ix.clock.awaySince(ix.env.Now()); away {
			ix.reckonAbsence(ctx, ix.local.Members.Snapshot().Up)
			continue
		}
		k.poll()
		// Until the peer is back in the graph it may know too few members.
		if !ix.graph.Stats().Ready {
			continue
		}
		for batch := range slices.Chunk(k.ripe(k.due()), keeperBatch) {
			if err := k.settle(ctx, batch); err != nil && ctx.Err() == nil {
				ix.cfg.Log.Warn("cannot see to replicas", "err", err)
			}
		}
	}
}

func (k *keeper) poll() {
	var calls []wire.Call
	k.mu.Lock()
	k.dropCoHosts(k.local.Members.IsDown)
	for range min(pollsPerTick, len(k.coHosts)) {
		k.polled = (k.polled + 1) % len(k.coHosts)
		calls = append(calls, wire.Call{To: k.coHosts[k.polled], Request: &wire.Survey{}})
	}
	k.mu.Unlock()
	if len(calls) == 0 {
		return
	}
	k.env.Go(func(ctx context.Context) {
		for i, reply := range k.local.Wave(ctx, calls) {
			k.verdicts(calls[i].To, reply)
		}
	})
}

// due counts a tick, and returns the replicas to look at.
func (k *keeper) due() []*replica {
	view := [...]uint64{k.cfg.Placement.Version(), k.memberChanges.Load(), 0}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.ticks++
	view[2] = k.revision
	moved := view != k.view
	if moved && k.shed {
		// What was handed over may be this peer's again, and others think it still has it.
		k.epoch.Add(2)
		k.shed = false
	}
	everything := moved || k.refusals && k.ticks%refusalTicks == 0
	if k.view = view; everything || len(k.forgetful) > 0 {
		k.refusals = k.refusals && !everything
		k.hurryShares()
		k.catalogue.Scan(func(rep *replica) bool {
			held := len(rep.holders)
			rep.holders = slices.DeleteFunc(rep.holders, func(p ring.Peer) bool { return slices.Contains(k.forgetful, p) })
			if everything || len(rep.holders) < held {
				k.enqueue(rep, 0)
			}
			return true
		})
		k.forgetful = nil
	}
	due := k.waiting[k.ticks]
	delete(k.waiting, k.ticks)
	return due
}

// ripe puts off the replicas that are part of a bulk write under way, since their
// other hosts would only say that they are still linking them.
func (k *keeper) ripe(due []*replica) []*replica {
	busy := k.backlog() >= bulk
	return slices.DeleteFunc(due, func(rep *replica) bool {
		linking := busy && !k.isLinked(k.nodeOf(rep.key))
		k.mu.Lock()
		defer k.mu.Unlock()
		inHand := rep.key.Publisher == k.cfg.Self && len(k.inHand) > 0 && rep.seq > slices.Min(k.inHand)
		if rep.gone || !inHand && (!linking || !rep.hosted) {
			return false
		}
		k.waiting[k.ticks+freshRest] = append(k.waiting[k.ticks+freshRest], rep)
		return true
	})
}

// audit is one look at a replica.
type audit struct {
	*replica
	seq   uint64 // the version that is being asked about
	hosts []ring.Peer
	// last is set if the replica goes when its hosts confirm it this time.
	last       bool
	refused    int
	superseded bool
}

func (k *keeper) settle(ctx context.Context, batch []*replica) error {
	names := make([]string, len(batch))
	for i, rep := range batch {
		names[i] = rep.key.Name
	}
	hosts, err := k.cfg.Placement.Hosts(ctx, names, k.cfg.Replicas, k.skip)
	audits := make([]audit, len(batch))
	var surveys []member.Question[wire.Head]
	var surveyed []*audit

	k.mu.Lock()
	for i, rep := range batch {
		a := &audits[i]
		*a = audit{replica: rep, seq: rep.seq, last: rep.shedAt != 0 && rep.shedAt <= k.ticks}
		if err == nil && !rep.gone {
			a.hosts = hosts[i]
		}
		rep.holders = slices.DeleteFunc(rep.holders, func(p ring.Peer) bool { return a.last || !slices.Contains(a.hosts, p) })
		for _, host := range a.hosts {
			if host == k.cfg.Self && rep.hosted || host != k.cfg.Self && slices.Contains(rep.holders, host) {
				continue
			}
			head := wire.Head{Key: rep.key, Seq: rep.seq}
			surveys, surveyed = append(surveys, member.Question[wire.Head]{To: host, Item: head}), append(surveyed, a)
		}
	}
	k.mu.Unlock()

	if len(surveys) > 0 {
		k.confirm(ctx, surveys, surveyed)
		_ = k.env.Sleep(ctx, keeperRest) // the next wave ends with ctx too
	}
	if dropErr := k.conclude(ctx, audits); err == nil {
		err = dropErr
	}
	return err
}

// confirm asks hosts for their versions, and sends records to those that lack them.
func (k *keeper) confirm(ctx context.Context, surveys []member.Question[wire.Head], surveyed []*audit) {
	var offers []member.Question[protocol.Record]
	var offered []*audit
	for i, verdict := range k.surveying().Ask(ctx, k.local, surveys) {
		a, host := surveyed[i], surveys[i].To
		switch {
		case verdict == nil:
		case verdict.Standing == wire.Linked || verdict.Standing == wire.Superseded:
			a.superseded = a.superseded || verdict.Standing == wire.Superseded
			k.confirmed(a, host)
		case verdict.Standing == wire.Missing:
			if entry, found, err := k.cfg.Store.Get(ctx, a.key); err == nil && found {
				offers, offered = append(offers, member.Question[protocol.Record]{To: host, Item: entry.Record}), append(offered, a)
			}
		}
	}
	for i, verdict := range k.offering().Ask(ctx, k.local, offers) {
		switch {
		case verdict == nil:
		case verdict.Standing == wire.Linked:
			k.confirmed(offered[i], offers[i].To)
		case verdict.Standing == wire.Refused:
			offered[i].refused++
			k.refusals = true
		}
	}
}

func (k *keeper) confirmed(a *audit, host ring.Peer) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if a.replica.seq == a.seq && !slices.Contains(a.holders, host) {
		a.holders = append(a.holders, host)
	}
}

// conclude queues the replicas that are not settled, and drops those that have
// been safe elsewhere for long enough.
func (k *keeper) conclude(ctx context.Context, audits []audit) error {
	var leaving []ring.Key
	seqs := map[ring.Key]uint64{}
	k.mu.Lock()
	for i := range audits {
		a := &audits[i]
		a.queued = false
		k.unsettled--
		mine, lacking := slices.Contains(a.hosts, k.cfg.Self), 0
		for _, host := range a.hosts {
			if host == k.cfg.Self && !a.hosted || host != k.cfg.Self && !slices.Contains(a.holders, host) {
				lacking++
			}
		}
		if mine || lacking > 0 {
			a.shedAt = 0
		}
		switch {
		case a.gone:
		case len(a.hosts) == 0 || lacking > a.refused || a.replica.seq != a.seq:
			k.enqueue(a.replica, retryTicks)
		case mine || lacking > 0:
		case a.last && a.shedAt != 0, !a.hosted && a.superseded:
			leaving, seqs[a.key] = append(leaving, a.key), a.seq
			k.enqueue(a.replica, retryTicks)
		case a.hosted:
			if a.shedAt == 0 {
				a.shedAt = k.ticks + lingerTicks
			}
			k.enqueue(a.replica, max(a.shedAt-k.ticks, 1))
		}
	}
	k.mu.Unlock()
	if len(leaving) == 0 {
		return nil
	}

	k.shed = true
	_, err := k.edit(ctx, leaving, func(key ring.Key, e store.Entry) (*store.Entry, bool) {
		if key.Publisher == k.cfg.Self && e.Hosted {
			e.Hosted = false
			return &e, e.Seq == seqs[key]
		}
		return nil, e.Seq == seqs[key]
	})
	return err
}

// handOver waits until every replica has found other hosts, if there are any.
func (ix *Index) handOver(ctx context.Context) error {
	ix.leaving.Store(true)
	ix.SetHosting(false)
	for {
		stats := ix.Stats()
		if stats.Nodes <= 1 && stats.Pending == 0 || !slices.ContainsFunc(stats.Up, func(p ring.Peer) bool { return !ix.skip(p) }) {
			return nil
		}
		if err := ix.env.Sleep(ctx, tick/4); err != nil {
			// The peer stays, so it must go on doing its share.
			ix.leaving.Store(false)
			ix.SetHosting(true)
			return err
		}
	}
}
