package follow

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/mirror"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// stirPause is the least time between two looks at what the hosts have given notice of.
const stirPause = 50 * time.Millisecond

// follower implements [mirror.Follower].
//
// A tile is in step if it was read from a quorum of its bucket, and each of those voters says that
// the bucket has neither changed nor ended since. Any acknowledged write would be at one of them.
// Every other tile is read again. A subscription to the logs only says when it is worth asking.
type follower struct {
	mirror.Target
	client *client.Client
	aside  *records.Aside
	local  *member.Local

	tiles     tiles
	positions *positions
	tail      *changelog.Tail
	// stirred are the hosts that have given notice of a change, since stirredAt.
	stirred   []ring.Peer
	stirredAt time.Time
	// roundAt is when all hosts were last asked, and is zero if that is due.
	roundAt time.Time
	// whole is set if the last pass has left no tile due.
	whole bool
	// todo is what is left of this pass.
	todo []ring.Span
	// unsaved is set if the stored positions would cost a restart reads that these would not.
	unsaved  bool
	standing mirror.Standing
}

// Mirror returns the follower for a window of a copy.
func Mirror(ctx context.Context, target mirror.Target, c *client.Client, aside *records.Aside) (mirror.Follower, error) {
	f := &follower{Target: target, client: c, aside: aside, local: c.Base.Local}
	f.tail = target.NewTail(query.Query{Window: target.Window, Limit: 1, Brief: true, Tombstones: true})
	var err error
	if f.tiles, err = loadTiles(ctx, c.Base.DB.Store, target.Window); err != nil {
		return nil, err
	}
	for _, t := range f.tiles {
		if t.bucket != nil {
			c.Know(t.bucket) // which spares a restart the search
		}
	}
	f.count()
	f.positions, err = loadPositions(ctx, f.local, c.Base.DB.Store, target.Window)
	return f, err
}

func (f *follower) Standing() mirror.Standing { return f.standing }

func (f *follower) Review(all bool) {
	for _, t := range f.tiles {
		if all || t.Kept > 0 {
			t.doubt(t.Voters)
		}
	}
	f.roundAt, f.todo, f.standing.Checked = time.Time{}, nil, false
}

func (f *follower) Step(ctx context.Context) (rest time.Duration, err error) {
	f.tail.Receive(f.hear)
	now := f.local.Env.Now()
	switch {
	case len(f.todo) > 0:
	case f.roundAt.IsZero() || now.Round(0).Sub(f.roundAt).Abs() >= f.roundPause():
		if err := f.beginRound(ctx); err != nil {
			return 0, err
		}
	case len(f.stirred) == 0:
		return timing.Tick, nil
	case now.Sub(f.stirredAt).Abs() < stirPause:
		return stirPause, nil
	default:
		hosts := f.stirred
		f.stirred, f.stirredAt = nil, now
		f.advance(ctx, hosts)
		f.todo = f.due()
	}
	if len(f.todo) > 0 {
		err = f.read(ctx)
	}
	if len(f.todo) == 0 && err == nil {
		err = f.endPass(ctx)
	}
	return 0, err
}

// roundPause is short while the last pass has left something undone.
func (f *follower) roundPause() time.Duration {
	if f.whole {
		return timing.MirrorCheck
	}
	return timing.WatchRetry.Max
}

func (f *follower) hear(log *changelog.Stretch, _ []wire.LogEntry) {
	f.stirred = ring.Union(f.stirred, log.Host)
}

// hosts returns the voters of all tiles.
func (f *follower) hosts() (hosts []ring.Peer) {
	met := map[ring.Peer]bool{}
	for _, t := range f.tiles {
		for i := 0; t.bucket != nil && i < len(t.bucket.Voters); i++ {
			if host := t.bucket.Voters[i].Host; !met[host] {
				met[host], hosts = true, append(hosts, host)
			}
		}
	}
	return hosts
}

func (f *follower) beginRound(ctx context.Context) error {
	f.roundAt = f.local.Env.Now().Round(0)
	hosts := f.hosts()
	f.tail.Renew(ctx, f.hear)
	f.tail.Drop(ctx, func(s *changelog.Stretch) bool { return s.Broken || s.Silent || !slices.Contains(hosts, s.Host) })
	f.positions.keepOnly(hosts)
	f.stirred = nil
	f.advance(ctx, hosts)
	f.todo = f.due()
	return f.save(ctx)
}

func (f *follower) advance(ctx context.Context, hosts []ring.Peer) {
	f.unsaved = f.positions.advance(ctx, hosts, f.tiles) || f.unsaved
}

// Meet is that of [client.Holder]. A voter's bit needs a position from before its rows were read.
func (f *follower) Meet(ctx context.Context, hosts []ring.Peer) {
	f.advance(ctx, slices.DeleteFunc(hosts, func(p ring.Peer) bool { return f.positions.hosts[p] != nil }))
}

// Held is that of [client.Holder].
func (f *follower) Held(ctx context.Context, span ring.Span, limit int) ([]protocol.Record, ring.Span, error) {
	return f.Copy.Held(ctx, span, limit)
}

// due returns the spans that are not known to be in step.
func (f *follower) due() (spans []ring.Span) {
	room := f.client.Base.DB.Room()
	for _, t := range f.tiles {
		fits := t.Short > 0 && t.Short <= room
		if fits || t.bucket == nil || !t.bucket.Voters.QuorumOf(t.Voters&f.positions.answering(t.bucket.Voters)) {
			spans = extend(spans, t.Span)
		}
	}
	return spans
}

func (f *follower) endPass(ctx context.Context) error {
	first := !f.standing.Checked
	f.count()
	f.whole = len(f.due()) == 0
	f.standing.Checked = f.standing.Checked || f.whole
	if f.whole && f.standing.Short == 0 {
		f.standing.InStep, f.InStep = f.roundAt, f.roundAt
	}
	lacking := slices.DeleteFunc(f.tail.Lacking(f.hosts()), func(p ring.Peer) bool {
		return f.positions.hosts[p] == nil || !f.positions.hosts[p].answered
	})
	logs, _ := f.tail.Open(ctx, lacking) // with no room for a subscription, the rounds still find every change
	f.tail.Start(ctx, logs, f.hear)
	if first {
		return f.save(ctx)
	}
	return nil
}

func (f *follower) count() {
	f.standing.Kept, f.standing.Short = 0, 0
	for _, t := range f.tiles {
		f.standing.Kept, f.standing.Short = f.standing.Kept+t.Kept, f.standing.Short+t.Short
	}
}

// save stores the positions, and the tiles that have lost bits by them.
func (f *follower) save(ctx context.Context) error {
	unsaved := slices.DeleteFunc(slices.Clone(f.tiles), func(t *tile) bool { return !t.unsaved })
	if len(unsaved) == 0 && !f.unsaved {
		return nil
	}
	edit := f.Copy.Edit()
	for _, t := range unsaved {
		edit.Note(t.note())
	}
	edit.Note(f.positions.note())
	if err := edit.Commit(ctx); err != nil {
		return err
	}
	for _, t := range unsaved {
		t.unsaved = false
	}
	f.unsaved = false
	return nil
}
