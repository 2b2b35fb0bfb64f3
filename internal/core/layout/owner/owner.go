// Package owner is the layout in which a peer hosts what it publishes. Each record is
// one node, and a delete removes it.
package owner

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/check"
	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Layout implements layout.Layout, which documents its methods.
type Layout struct {
	base *records.Base
	log  *changelog.Log
	// cutOffs counts how often this peer has lost every other member.
	cutOffs atomic.Int64
	// unheard are the members of the last run, until any member has answered. A peer that
	// starts with no connection is a ring of its own, and must not take that for the network.
	unheard atomic.Pointer[[]ring.Peer]
}

// Open gives the graph a node for each stored record. It refuses a store that holds
// anything but this peer's own live records.
func Open(ctx context.Context, base *records.Base, log *changelog.Log, network string) (*Layout, error) {
	var nodes []ring.Key
	err := base.Load(ctx, func(key ring.Key, entry store.Entry) error {
		if key.Publisher != base.Local.Self || !entry.Hosted || records.IsTombstone(entry.Record) {
			return ForeignStore(network)
		}
		nodes = append(nodes, base.NodeOf(key))
		return nil
	})
	if err != nil {
		return nil, err
	}
	if err := base.DB.Store.Upgrade(ctx, func() error { return nil }); err != nil { // its rows are the same
		return nil, err
	}
	if base.Local.Client {
		nodes = nil
	}
	base.Graph.Restore(nodes)
	l := &Layout{base: base, log: log}
	base.Graph.OnOwnerChange(l.moved)
	base.PolicyChanged = func(func(protocol.Record) bool) { l.moved(ring.AllNames) }
	base.Local.Members.Subscribe(func(e member.Event) {
		if e.To == member.Alive {
			l.unheard.Store(nil)
		}
		if e.To == member.Dead && e.From.IsUp() && !e.Announced() && len(base.Local.Members.Snapshot().Up) == 0 {
			l.cutOffs.Add(1)
		}
	})
	return l, nil
}

// moved has watchers read a span again.
func (l *Layout) moved(span ring.Span) {
	l.log.Append(wire.LogEntry{Kind: wire.Moved, Span: span.WholeRecords()})
}

// ForeignStore returns the error for a store that this layout did not write.
func ForeignStore(network string) error {
	return fmt.Errorf("the stored records of network %q are from hybrid placement, or from another identity, "+
		"and cannot be used under owner placement; start as before, or use a new data folder", network)
}

// linking passes committed changes on to the graph, and can wait for them.
type linking struct {
	base    *records.Base
	log     *changelog.Log
	tickets []*graph.Ticket
}

func (l *linking) committed(changes []records.Change) {
	var add, remove []ring.Key
	entries, now := make([]wire.LogEntry, len(changes)), l.base.Local.Env.Now()
	for i, c := range changes {
		node := l.base.NodeOf(c.Key)
		if c.New != nil {
			add = append(add, node)
		} else {
			remove = append(remove, node)
		}
		entries[i] = entryOf(c, now)
	}
	l.log.Append(entries...)
	l.tickets = append(l.tickets, l.base.Graph.Add(add), l.base.Graph.Remove(remove))
}

// entryOf names the version, and leaves the rest to a read: a record is in the index only once its node is.
func entryOf(c records.Change, now time.Time) wire.LogEntry {
	head := &protocol.Record{Name: c.Key.Name, Publisher: c.Key.Publisher.PeerID()}
	entry := wire.LogEntry{Kind: wire.Written, Record: head}
	if c.New == nil {
		if head.Seq, head.Deleted = c.Old.Seq, true; records.Expired(c.Old.Record, now) {
			entry.Kind = wire.Expired
		}
		return entry
	}
	if whole, logged := changelog.EntryOf(c, now); !logged || whole.Kind == wire.Restated {
		entry.Kind = wire.Restated
	}
	head.Seq = c.New.Seq
	return entry
}

func (l *linking) wait(ctx context.Context) error {
	for _, ticket := range l.tickets {
		if err := ticket.Wait(ctx); err != nil {
			return records.Pending(err)
		}
	}
	return nil
}

// Put stores all of the records before it waits for any, so that ErrPending is true of them all.
func (l *Layout) Put(ctx context.Context, own []protocol.Record) error {
	if l.base.Local.Client {
		return records.ErrReadOnly
	}
	links := linking{base: l.base, log: l.log}
	if err := l.base.StoreOwn(ctx, own, hostedEntry, links.committed); err != nil {
		return err
	}
	return links.wait(ctx)
}

func hostedEntry(batch *records.Batch, old *store.Entry, r protocol.Record) (*store.Entry, error) {
	if reason := batch.OverQuota(old, r); reason != "" {
		return nil, &records.RefusedError{Name: r.Name, Reason: reason}
	}
	return &store.Entry{Record: r, Hosted: true}, nil
}

func (*Layout) Relay(context.Context, protocol.Record) error { return records.ErrReadOnly }

func (l *Layout) Delete(ctx context.Context, keys []ring.Key) (deleted int, err error) {
	if l.base.Local.Client {
		return 0, records.ErrReadOnly
	}
	links, now := linking{base: l.base, log: l.log}, l.base.Local.Env.Now()
	for chunk := range slices.Chunk(keys, records.ChunkSize) {
		err := l.base.DB.Edit(ctx, chunk, func(_ ring.Key, e store.Entry) (*store.Entry, bool) {
			if !records.Expired(e.Record, now) {
				deleted++
			}
			return nil, true
		}, links.committed)
		if err != nil {
			return deleted, err
		}
	}
	return deleted, links.wait(ctx)
}

func (l *Layout) Handle(from ring.Peer, request wire.Message) wire.Message {
	scanning, ok := request.(*wire.Scan)
	if !ok {
		return nil
	}
	reply := scan.Host{Local: l.base.Local, Graph: l.base.Graph, Payload: l.payload}.Answer(from, scanning)
	// Until it is ready its nodes own nothing, and a reader that has links is the member that it has lacked.
	stranded := l.unheard.Load() != nil && l.base.Graph.Ready() && !scanning.Linked
	switch reply := reply.(type) {
	case *wire.Scanned:
		reply.Stranded = stranded
	case *wire.ScannedEach:
		reply.Answers[0].Stranded = stranded
	}
	return reply
}

// Start deletes records as they expire.
func (l *Layout) Start(saved []ring.Peer) {
	local := l.base.Local
	if len(saved) > 0 && len(local.Members.Snapshot().Up) == 0 {
		l.unheard.Store(&saved)
	}
	local.Env.Go(func(ctx context.Context) {
		for local.Env.Sleep(ctx, timing.Tick) == nil && !local.Stopped() {
			links := linking{base: l.base, log: l.log}
			if err := l.base.DB.Expire(ctx, local.Env.Now(), links.committed); err != nil && ctx.Err() == nil {
				local.Log.Error("cannot remove expired records", "err", err)
			}
		}
	})
}

func (*Layout) Check(_ context.Context, network check.Network, _ []ring.Peer, nodes []wire.NodeLinks) check.Report {
	return check.Graph(network, nodes)
}

func (l *Layout) Loads(ctx context.Context, peers []ring.Peer) []int {
	loads := slices.Repeat([]int{-1}, len(peers))
	for i, reply := range l.base.Local.Wave(ctx, wire.ToEach(peers, &wire.Inspect{})) {
		if inspected, ok := reply.(*wire.Inspected); ok {
			loads[i] = max(inspected.Total-1, 0) // one node is the anchor
		}
	}
	return loads
}

// Recover gives up on the members of the last run, if none has answered.
func (l *Layout) Recover(ctx context.Context, dry bool) ([]records.Hole, error) {
	if err := l.base.Graph.WaitReady(ctx); err != nil { // by then they have been tried
		return nil, err
	}
	unheard := l.unheard.Load()
	if unheard == nil {
		return nil, nil
	}
	if !dry {
		l.unheard.Store(nil)
		l.base.Local.Members.GiveUpDead()
		l.moved(ring.AllNames)
	}
	return []records.Hole{{Span: ring.AllNames, Absent: *unheard}}, nil
}

func (l *Layout) Progress() records.Progress {
	if unheard := l.unheard.Load(); unheard != nil {
		return records.Progress{Absent: *unheard}
	}
	return records.Progress{}
}

func (*Layout) Join(_ context.Context, _ []ring.Peer, link func() error) error { return link() }

func (*Layout) Offer(context.Context, []protocol.Record, time.Time) error {
	return errors.New("under owner placement each record is served by its own publisher, so none can be offered; publish them again")
}

func (*Layout) PutAs(context.Context, records.Signer, []protocol.Record) error {
	return records.ErrNeedsHybrid
}

func (*Layout) DeleteAs(context.Context, records.Signer, []ring.Key) (int, error) {
	return 0, records.ErrNeedsHybrid
}

func (*Layout) Stranded(context.Context, []ring.Peer) ([]ring.Span, error) { return nil, nil }

// With no replicas, there is nothing to save, evict, set aside or hand over.
func (*Layout) Replicated() bool                                        { return false }
func (*Layout) Evict(context.Context, func(protocol.Record) bool) error { return nil }
func (*Layout) ClearAside(context.Context, bool) (int, error)           { return 0, nil }
func (*Layout) StepDown(context.Context)                                {}
func (*Layout) Stop(context.Context)                                    {}
func (*Layout) SetHosting(bool)                                         {}
func (*Layout) HandOver(context.Context, bool) error                    { return nil }
