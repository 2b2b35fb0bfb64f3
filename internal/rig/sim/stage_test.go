package sim

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

var atM, atP = ring.Key{Name: "m"}, ring.Key{Name: "p"}

// stage has one bucket, at hosts of its own, with the records "a" and "x". The buckets that
// tests may cut off at "m" and "p" have their own hosts too. Nothing splits or moves by itself.
type stage struct {
	*World
	t              *testing.T
	left, mid, end []*Peer
	writer         *Peer
	first          *descriptor.Descriptor
}

func newStage(t *testing.T) stage { return newStageWith(t, Config{}) }

func newStageWith(t *testing.T, cfg Config) stage {
	t.Parallel()
	cfg.Seed, cfg.Replicas, cfg.BucketSize, cfg.RebalanceAfter = 1, 3, 1000, cmp.Or(cfg.RebalanceAfter, 24*time.Hour)
	w := grown(t, cfg, 3)
	succeed(t, w.Grow(6))
	s := stage{World: w, t: t, left: w.Peers[:3], mid: w.Peers[3:6], end: w.Peers[6:9], writer: joinedClient(t, w)}
	w.Pin(ring.FirstName.Name, slices.Concat(s.left, s.end)...)
	w.Pin(atM.Name, s.mid...)
	w.Pin(atP.Name, s.end...)
	put(t, s.writer, "1", "a", "x")
	settle(t, w)
	s.first = bucketOf(w, "a")
	s.left = votersOf(w, s.first)
	return s
}

// voters returns those of some hosts, with their stores.
func voters(hosts ...*Peer) (list descriptor.Voters) {
	for _, p := range hosts {
		list = append(list, descriptor.Voter{Host: p.ID, Store: p.Index.Handle(p.ID, &wire.Survey{}).(*wire.Surveyed).Store})
	}
	return list
}

// splitAtM is the change that the first bucket would choose for itself.
func (s stage) splitAtM() *descriptor.Change {
	return s.first.Split([]descriptor.Piece{{From: ring.FirstName, Voters: s.first.Voters}, {From: atM, Voters: voters(s.mid...)}})
}

func (s stage) moveTo(hosts []*Peer) *descriptor.Change {
	return s.first.Split([]descriptor.Piece{{From: ring.FirstName, Voters: voters(hosts...)}})
}

// vote puts one step to some voters of a bucket, in the name of its first, and counts those that grant it.
func vote(b *descriptor.Descriptor, step agree.Step, c *descriptor.Change, hosts ...*Peer) (granted int) {
	from := b.Voters[0].Host
	motion := wire.Motion{Bucket: b.ID(), Request: agree.Request{Step: step, Ballot: agree.Ballot{Round: 1000, Host: from}, Change: c}}
	for _, p := range hosts {
		if p.Index.Handle(from, &wire.Vote{Motions: []wire.Motion{motion}}).(*wire.Voted).Replies[0].Granted {
			granted++
		}
	}
	return granted
}

func open(o wire.Opening, hosts ...*Peer) {
	for _, p := range hosts {
		p.Index.Handle(p.ID, &wire.Open{Openings: []wire.Opening{o}})
	}
}

// cut asks for a split, as a bulk writer would.
func (s stage) cut(at ring.Key) {
	b := bucketOf(s.World, at.Name)
	for _, p := range votersOf(s.World, b) {
		p.Index.Handle(s.writer.ID, &wire.Split{Cuts: []wire.Cuts{{Bucket: b.ID(), At: []ring.Key{at}}}})
	}
}

func (s stage) await(state wire.ReplicaState, b *descriptor.Descriptor, hosts ...*Peer) {
	s.t.Helper()
	reached := func() bool { return !slices.ContainsFunc(hosts, func(p *Peer) bool { return stateOf(p, b) != state }) }
	if !s.RunUntil(3*time.Minute, reached) {
		s.t.Fatalf("%v are not %v in %v", hosts, state, b)
	}
}

// stays fails if a replica leaves a state within a time.
func (s stage) stays(state wire.ReplicaState, d time.Duration, b *descriptor.Descriptor, hosts ...*Peer) {
	s.t.Helper()
	if s.RunUntil(d, func() bool { return slices.ContainsFunc(hosts, func(p *Peer) bool { return stateOf(p, b) != state }) }) {
		s.t.Fatalf("at %v, not all of %v are still %v in %v", s.Now(), hosts, state, b)
	}
}

// neverServes fails if any of some hosts serves a bucket within a time.
func (s stage) neverServes(d time.Duration, b *descriptor.Descriptor, hosts ...*Peer) {
	s.t.Helper()
	if s.RunUntil(d, func() bool {
		return slices.ContainsFunc(hosts, func(p *Peer) bool { return stateOf(p, b) == wire.Serving })
	}) {
		s.t.Fatalf("at %v, one of %v serves %v", s.Now(), hosts, b)
	}
}

// refuse has hosts leave the requests of some kinds undone and unanswered. With no kinds, they answer all again.
func refuse(hosts []*Peer, kinds ...string) {
	for _, p := range hosts {
		p.Refuse = func(_ *Peer, request wire.Message) bool { return slices.Contains(kinds, request.Kind()) }
	}
}

// putPast writes so that one voter of the first bucket misses it, and cannot catch up until refuse lets it.
func (s stage) putPast(missing *Peer, value string, names ...string) {
	refuse(s.left, "pull")
	refuse([]*Peer{missing}, "deliver", "pull")
	put(s.t, s.writer, value, names...)
}

// storedAt returns the hosted version of a name at a peer, as its value, "deleted" or "".
func storedAt(p *Peer, name string) string {
	for entry := range p.store.All(context.Background()) {
		if entry.Name == name && entry.Hosted && entry.Deleted {
			return "deleted"
		} else if entry.Name == name && entry.Hosted {
			return string(entry.Value)
		}
	}
	return ""
}

// plant stores a record at some voters of a bucket, as a write that was cut off would.
func plant(t *testing.T, b *descriptor.Descriptor, r protocol.Record, hosts ...*Peer) {
	t.Helper()
	succeed(t, sign(&r))
	for _, p := range hosts {
		p.Index.Handle(records.KeyOf(r).Publisher, &wire.Deliver{Parcels: []wire.Parcel{{Bucket: b.ID(), Rows: wire.Rows{Records: []protocol.Record{r}}}}})
	}
}

// wantPartial fails unless a listing is partial, and returns it with the hosts that it names.
func wantPartial(t *testing.T, p *Peer) (rows []string, absent []ring.Peer) {
	t.Helper()
	rows, err := list(p, query.Query{})
	partial, ok := errors.AsType[*scan.PartialError](err)
	if !ok {
		t.Fatalf("%v lists %d records with the error %v, want a partial answer", p, len(rows), err)
	}
	return rows, partial.Peers
}

func recoverAt(t *testing.T, p *Peer) (holes []records.Hole) {
	t.Helper()
	succeed(t, p.world.Do(p, 5*time.Minute, func(ctx context.Context) (err error) {
		holes, err = p.Index.Recover(ctx, false)
		return err
	}))
	return holes
}

func crash(peers ...*Peer) {
	for _, p := range peers {
		p.Crash(false)
	}
}

func restart(peers ...*Peer) {
	for _, p := range peers {
		p.Restart()
	}
}

func join(t *testing.T, p, via *Peer) {
	t.Helper()
	succeed(t, p.world.Do(p, 2*time.Minute, func(ctx context.Context) error { return p.Join(ctx, via) }))
}

// separate cuts two groups off from each other.
func separate(w *World, a, b []*Peer) {
	w.Cut(a, b)
	w.Cut(b, a)
}

func others(w *World, not ...*Peer) []*Peer {
	return slices.DeleteFunc(slices.Clone(w.Peers), func(p *Peer) bool { return slices.Contains(not, p) })
}
