package sim

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/watch"
)

// mirrorsOf has a scenario's client mirror everything, and every fourth member a part.
func mirrorsOf(number int, client bool) []string {
	switch {
	case client:
		return []string{""}
	case number%4 == 1:
		return []string{"b/"}
	}
	return nil
}

func (p *Peer) mirrored() ring.Span { return query.Prefixed(p.Mirrors[0]).Intersect(ring.AllNames) }

// replay is a copy that is kept by a mirror's changes. It outlasts the peer's processes and disks.
type replay struct {
	cursor watch.Position
	copy   map[ring.Key]string
}

// useMirror now and then brings a peer's replay up to date, and judges its mirror.
func (r *run) useMirror(p *Peer) {
	if r.replays[p] == nil {
		r.replays[p] = &replay{copy: map[ring.Key]string{}}
	}
	p.Go(func(ctx context.Context) {
		for Sleep(ctx, r.between(0, 15*time.Second)) == nil && r.world.now < r.until {
			_ = r.replayChanges(ctx, p) // a disk may fail, and the cursor then stays
			if r.world.Rand.IntN(2) == 0 {
				r.judgeMirror(WithTimeout(ctx, opTimeout), p)
			}
		}
	})
}

func (r *run) replayChanges(ctx context.Context, p *Peer) error {
	replay := r.replays[p]
	for e, err := range p.Index.Mirror().Changes(ctx, replay.cursor, query.Query{Window: p.mirrored()}) {
		if err != nil {
			return err
		}
		switch replay.cursor = e.Position; {
		case r.losesChange != nil && r.losesChange(e):
		case e.Type == watch.Put:
			replay.copy[keyOf(e.Record)] = string(e.Record.Value)
		case e.Type == watch.Delete:
			delete(replay.copy, keyOf(e.Record))
		case e.Type == watch.Reset:
			clear(replay.copy)
		}
	}
	return nil
}

// judgeMirror holds a mirror that has caught up to all that a read of the hosts promises.
func (r *run) judgeMirror(ctx context.Context, p *Peer) {
	began, a := r.world.now, answer{began: r.oracle.tick(), window: p.mirrored()}
	if p.Index.Mirror().CatchUp(ctx) != nil || r.collect(ctx, p, query.Query{Window: a.window, Local: true}, &a) != nil {
		return
	}
	s, _ := r.scopeOf(p, began)
	if r.world.Replicas == 0 { // it keeps the last that it had from a publisher that is away
		s.current = s.present
	}
	r.result.Mirrored++
	if err := r.oracle.judge(a, s); err != nil {
		r.fail(fmt.Errorf("the mirror at %v, caught up since %v: %w", p, began, err))
	}
}

// compareMirrors demands that each mirror has become what the index lists, unasked, and that
// its changes add up to the same.
func (r *run) compareMirrors(listing map[ring.Key]string) error {
	for _, p := range r.world.Peers {
		if r.replays[p] == nil || !p.Up() || r.retired[p] {
			continue
		}
		var a answer
		err := r.world.Do(p, opTimeout, func(ctx context.Context) error {
			return errors.Join(r.collect(ctx, p, query.Query{Window: p.mirrored(), Local: true}, &a), r.replayChanges(ctx, p))
		})
		if err == nil && len(a.holes) > 0 {
			err = &scan.PartialError{Holes: a.holes}
		}
		held := map[ring.Key]string{}
		for _, record := range a.records {
			held[keyOf(record)] = string(record.Value)
		}
		if err == nil {
			err = differenceOf(r.replays[p].copy, held, "replaying the changes", "a local listing")
		}
		wanted := maps.Clone(listing)
		maps.DeleteFunc(wanted, func(key ring.Key, _ string) bool { return !p.mirrored().Contains(key) })
		maps.DeleteFunc(held, func(key ring.Key, _ string) bool { return r.world.Replicas == 0 && !r.world.byID[key.Publisher].Up() })
		if err == nil {
			err = differenceOf(held, wanted, "a local listing", "the index")
		}
		if err != nil {
			return fmt.Errorf("the mirror at %v (%+v): %w", p, p.Index.Mirror().Status(), err)
		}
	}
	return nil
}

// differenceOf names the first key at which two copies differ.
func differenceOf(a, b map[ring.Key]string, nameOfA, nameOfB string) error {
	keys := slices.AppendSeq(slices.Collect(maps.Keys(a)), maps.Keys(b))
	slices.SortFunc(keys, ring.Key.Compare)
	for _, key := range keys {
		if a[key] != b[key] {
			return fmt.Errorf("%s gives %q for %v, and %s %q", nameOfA, a[key], key, nameOfB, b[key])
		}
	}
	return nil
}
