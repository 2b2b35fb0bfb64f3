package records

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/member"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/store"
	"github.com/skipgraph/skipgraph/internal/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// stragglerWait is how long a write that has its majority waits for the rest of
	// its replicas to be linked.
	stragglerWait = time.Second
	// deliverySize is how many records are on their way to their hosts at once. Each
	// host gets only a share, and a round of links costs it as many messages for
	// a hundred nodes as for a thousand.
	deliverySize = 8 * chunkSize
	// bulk is the number of records from which asking after each of them costs
	// more than waiting does.
	bulk = 64
)

func (ix *Index) offering() member.Batching[protocol.Record, wire.Verdict] {
	return member.Batching[protocol.Record, wire.Verdict]{
		// The floor keeps a message within what a host checks at once.
		Weight: func(r protocol.Record) int { return max(int(sizeOf(r))+len(r.PublicKey)+len(r.Signature), 1024) },
		Pack:   func(records []protocol.Record) wire.Message { return &wire.Offer{Records: records} },
		Unpack: ix.verdicts,
	}
}

func (ix *Index) surveying() member.Batching[wire.Head, wire.Verdict] {
	return member.Batching[wire.Head, wire.Verdict]{
		Weight: func(h wire.Head) int { return len(h.Key.Name) + 96 },
		Pack:   func(heads []wire.Head) wire.Message { return &wire.Survey{Heads: heads} },
		Unpack: ix.verdicts,
	}
}

// delivery is one of this peer's writes on its way to its hosts.
type delivery struct {
	protocol.Record
	hosts     []ring.Peer
	standings map[ring.Peer]wire.Standing
	reason    string
	// outranked is set if a host has a newer version that this peer did not know of.
	outranked bool
}

func (d *delivery) key(self ring.Peer) ring.Key { return ring.Key{Name: d.Name, Publisher: self} }

func (d *delivery) head(self ring.Peer) wire.Head { return wire.Head{Key: d.key(self), Seq: d.Seq} }

func (d *delivery) tally(standing wire.Standing) (count int) {
	for _, host := range d.hosts {
		if d.standings[host] == standing {
			count++
		}
	}
	return count
}

// takeInHand has the keeper leave alone what this peer writes from now on, until
// release. It would offer the same records again, in batches too small to link cheaply.
func (ix *Index) takeInHand() (release func()) {
	from := ix.nextSeq()
	ix.mu.Lock()
	defer ix.mu.Unlock()
	ix.inHand = append(ix.inHand, from)
	return func() {
		ix.mu.Lock()
		defer ix.mu.Unlock()
		ix.inHand = slices.DeleteFunc(ix.inHand, func(seq uint64) bool { return seq == from })
	}
}

// replicate brings stored records to their hosts, and returns once a majority
// of each one's hosts have linked it. The keeper sees to the others.
func (ix *Index) replicate(ctx context.Context, records []protocol.Record) error {
	deliveries := make([]*delivery, len(records))
	for i, r := range records {
		deliveries[i] = &delivery{Record: r, standings: make(map[ring.Peer]wire.Standing, ix.cfg.Replicas)}
	}
	var refusal error
	var waited time.Duration
	for rest := 2 * time.Millisecond; ; rest = min(rest*3/2, time.Second/4) {
		if err := ix.deliver(ctx, deliveries); err != nil && ctx.Err() == nil {
			return err
		}
		var refused []*delivery
		deliveries = slices.DeleteFunc(deliveries, func(d *delivery) bool {
			majority := len(d.hosts)/2 + 1
			if len(d.hosts) > 0 && len(d.hosts)-d.tally(wire.Refused) < majority {
				refused = append(refused, d)
				return true
			}
			done := d.tally(wire.Linked) >= majority && (d.tally(wire.Stored) == 0 || waited >= stragglerWait)
			if done {
				ix.credit(d)
			}
			return done
		})
		if len(refused) > 0 {
			if refusal = ix.retract(ctx, refused); !errors.As(refusal, new(*RefusedError)) {
				return refusal
			}
		}
		if len(deliveries) == 0 {
			return refusal
		}
		if ix.local.Stopped() {
			return pending(member.ErrStopped)
		}
		if err := ix.env.Sleep(ctx, rest); err != nil {
			return pending(err)
		}
		waited += rest + ix.linkByTurns(ctx, deliveries)
	}
}

// deliver offers each record to the hosts that lack it, and asks those that have
// stored it whether it is linked.
func (ix *Index) deliver(ctx context.Context, deliveries []*delivery) error {
	names := make([]string, len(deliveries))
	for i, d := range deliveries {
		names[i] = d.Name
	}
	hosts, err := ix.cfg.Placement.Hosts(ctx, names, ix.cfg.Replicas, ix.skip)
	if err != nil {
		ix.cfg.Log.Debug("cannot place records yet", "err", err)
		return nil
	}

	var offers []member.Question[protocol.Record]
	var surveys []member.Question[wire.Head]
	var offered, surveyed []*delivery
	for i, d := range deliveries {
		d.hosts = hosts[i]
		for _, host := range d.hosts {
			switch d.standings[host] {
			case wire.Missing, wire.Misplaced:
				offers, offered = append(offers, member.Question[protocol.Record]{To: host, Item: d.Record}), append(offered, d)
			case wire.Stored:
				surveys, surveyed = append(surveys, member.Question[wire.Head]{To: host, Item: d.head(ix.cfg.Self)}), append(surveyed, d)
			}
		}
	}
	// A wave is kept to the signatures that one busy machine can check in time. All are
	// of one size, since hosts would not take a short last one for a share.
	waves := max(divideUp(len(offers), chunkSize*ix.cfg.Replicas), 1)
	for wave := range slices.Chunk(offers, max(divideUp(len(offers), waves), 1)) {
		for i, verdict := range ix.offering().Ask(ctx, ix.local, wave) {
			if verdict != nil {
				ix.hearOffer(offered[i], wave[i].To, *verdict)
			}
		}
		offered = offered[len(wave):]
	}
	for i, verdict := range ix.surveying().Ask(ctx, ix.local, surveys) {
		if verdict != nil && verdict.Standing == wire.Superseded {
			verdict.Standing = wire.Linked
		}
		if verdict != nil {
			surveyed[i].standings[surveys[i].To] = verdict.Standing
		}
	}
	return ix.renumber(ctx, deliveries)
}

func (ix *Index) hearOffer(d *delivery, host ring.Peer, verdict wire.Verdict) {
	if d.standings[host] = verdict.Standing; verdict.Standing == wire.Refused {
		d.reason = verdict.Reason
	}
	if verdict.Standing != wire.Superseded {
		return
	}
	newer := verdict.Newer
	if newer == nil || keyOf(*newer) != d.key(ix.cfg.Self) || newer.Seq < d.Seq || ix.cfg.Verify(*newer) != nil {
		ix.cfg.Caught(host, "it claimed a newer version that this peer did not sign")
		d.standings[host] = wire.Missing
		return
	}
	ix.mu.Lock()
	own := ix.lookUp(d.key(ix.cfg.Self))
	overtaken := own != nil && own.seq > d.Seq && own.seq >= newer.Seq
	ix.mu.Unlock()
	if overtaken {
		d.standings[host] = wire.Stored // by a concurrent write, whose node will do
		return
	}
	ix.outrank(newer.Seq)
	d.outranked = true
}

// renumber writes outranked records again. That is how a write wins after the
// data folder was lost and the clock set back.
func (ix *Index) renumber(ctx context.Context, deliveries []*delivery) error {
	var outranked []*delivery
	var records []protocol.Record
	for _, d := range deliveries {
		if d.outranked {
			outranked, records = append(outranked, d), append(records, d.Record)
		}
	}
	if len(records) == 0 {
		return nil
	}
	if _, err := ix.storeOwn(ctx, records); err != nil {
		return err
	}
	for i, d := range outranked {
		d.Record, d.outranked = records[i], false
		clear(d.standings)
	}
	return nil
}

// credit spares the keeper from asking the hosts again.
func (ix *Index) credit(d *delivery) {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	if rep := ix.lookUp(d.key(ix.cfg.Self)); rep != nil && rep.seq == d.Seq {
		rep.holders = slices.DeleteFunc(slices.Clone(d.hosts), func(p ring.Peer) bool { return d.standings[p] != wire.Linked })
	}
}

// retract drops this peer's copies of records that no host took, so as not to
// offer them again, and returns the first refusal. A record that some host did
// take has replaced the version before it, and must stay.
func (ix *Index) retract(ctx context.Context, refused []*delivery) error {
	var keys []ring.Key
	seqs := make(map[ring.Key]uint64, len(refused))
	for _, d := range refused {
		if key := d.key(ix.cfg.Self); d.tally(wire.Stored)+d.tally(wire.Linked) == 0 {
			keys, seqs[key] = append(keys, key), d.Seq
		} else {
			d.reason += "; another host took it, so readers may see it until it is replaced or deleted"
		}
	}
	_, err := ix.edit(ctx, keys, func(key ring.Key, e store.Entry) (*store.Entry, bool) { return nil, e.Seq == seqs[key] && !e.Hosted })
	if err != nil {
		return err
	}
	return &RefusedError{refused[0].Name, refused[0].reason}
}
