package member

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Delegate fills in and reads the replies to probes, which carry the graph's digests.
type Delegate interface {
	// ReplyToProbe must take no lock that long work may hold.
	ReplyToProbe(from ring.Peer) *wire.Probed
	// HearProbed runs on the probe's own task, and may block.
	HearProbed(ctx context.Context, from ring.Peer, reply *wire.Probed)
}

// maxLateness bounds how much longer a peer that is late itself gives its suspects.
const maxLateness = 3

// Detector is the failure detector.
type Detector struct {
	local    *Local
	delegate Delegate
	// lateness rises with each tick that comes late, and falls with each that does not. A
	// peer that is short of processor time misses replies through no fault of the others.
	// Only the ticking task uses it.
	lateness int
}

// NewDetector returns a detector that does nothing until Start.
func NewDetector(local *Local, delegate Delegate) *Detector {
	d := &Detector{local: local, delegate: delegate}
	local.Members.Subscribe(d.onEvent)
	return d
}

func (d *Detector) onEvent(e Event) {
	log := func(message string) { d.local.Log.Info(message, "peer", e.Peer.String(), "reason", string(e.Reason)) }
	switch {
	case e.Reason == missedReply:
		d.startProbe(e.Peer)
	case e.To == Stopping:
		d.local.Env.Go(func(ctx context.Context) { d.confirmFarewell(ctx, e.Peer) })
	case e.From.IsUp() && e.To == Dead:
		log("peer declared dead")
	case e.From.IsUp() && e.To == Left:
		log("peer left")
	case e.Revived():
		log("peer is back")
	}
}

// Start begins to count ticks.
func (d *Detector) Start() {
	l := d.local
	l.lastTick.Store(l.Env.Now().UnixNano())
	l.Env.Go(func(ctx context.Context) {
		for l.Env.Sleep(ctx, timing.Tick) == nil && !l.Stopped() {
			d.Tick()
		}
	})
}

// Tick does the work of one tick.
func (d *Detector) Tick() {
	l := d.local
	l.CheckPause()
	now := l.Env.Now().UnixNano()
	if last := l.lastTick.Swap(now); last != 0 && time.Duration(now-last) > timing.Tick*3/2 {
		d.lateness = min(d.lateness+1, maxLateness)
	} else {
		d.lateness = max(d.lateness-1, 0)
	}
	for _, p := range l.Members.tick(1 + d.lateness) {
		d.startProbe(p)
	}
	for _, f := range l.onTick {
		f(l.Members.Now())
	}
}

func (d *Detector) startProbe(p ring.Peer) {
	d.local.Env.Go(func(ctx context.Context) {
		if reply := d.local.probe(ctx, p, &wire.Probe{Rumours: d.local.Members.rumours()}); reply != nil {
			d.delegate.HearProbed(ctx, p, reply)
		}
	})
}

// AnswerProbe believes no rumour, but has its subject probed first.
func (d *Detector) AnswerProbe(from ring.Peer, request *wire.Probe) wire.Message {
	if len(request.Rumours) > wire.MaxRumours {
		return nil
	}
	for _, p := range request.Rumours {
		switch {
		case p != from:
			d.local.Members.ProbeBy(p, 0)
		case request.ForGood:
			d.local.Members.farewell(p, saidLeaving)
		default:
			d.local.Members.farewell(p, saidStopping)
		}
	}
	if request.Rejoining && d.local.Members.IsDown(from) {
		d.local.Members.Admit(from)
	}
	if request.Rejoining {
		d.local.Members.saidRejoining(from, true)
	}
	reply, asker := d.delegate.ReplyToProbe(from), d.local.Members.Status(from)
	reply.Kept, reply.Dropped = asker.Established(), asker.State.IsDown() || asker.Revived
	reply.Clock = d.local.Env.Now().UnixMilli()
	return reply
}

func (d *Detector) confirmFarewell(ctx context.Context, p ring.Peer) {
	sent := d.local.Members.stamp()
	if isProbed(d.local.Env.Wave(ctx, []wire.Call{{To: p, Request: &wire.Probe{}}})[0]) {
		d.local.Members.answered(p, true)
	} else if ctx.Err() == nil {
		d.local.Members.gone(p, sent)
	}
}

func isProbed(reply wire.Message) bool {
	_, ok := reply.(*wire.Probed)
	return ok
}

// ProbeSavedPeers tries the members of an earlier run. If all are silent they are dead
// at once, so that the first peer to restart does not wait for the others. If some
// answer, the graph may still hold the silent ones, which start as suspects.
func (d *Detector) ProbeSavedPeers(ctx context.Context, saved []ring.Peer) {
	l := d.local
	saved = slices.DeleteFunc(slices.Clone(saved), func(p ring.Peer) bool { return p == l.Self || !l.Members.allow(p) })
	replies, silent := l.Env.Wave(ctx, wire.ToEach(saved, &wire.Probe{Rejoining: !l.Client})), Dead
	if slices.ContainsFunc(replies, isProbed) {
		silent = Suspect
	}
	for i, reply := range replies {
		if isProbed(reply) {
			l.Members.Answered(saved[i])
		} else {
			l.Members.restore(saved[i], silent)
		}
	}
}

// Stop makes the peer stop answering, and tells the members not to wait for it.
func (d *Detector) Stop(ctx context.Context, forGood bool) {
	if l := d.local; !l.stopped.Swap(true) && !l.Client {
		l.Wave(ctx, wire.ToEach(l.Members.Snapshot().Up, &wire.Probe{Rumours: []ring.Peer{l.Self}, ForGood: forGood}))
	}
}
