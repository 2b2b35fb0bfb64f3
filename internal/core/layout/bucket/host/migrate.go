package host

import (
	"context"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Migrate gives the hosted rows of a store of format 1 their descriptors. Nobody agreed on
// those, so they are relics, and the members found their first generation from them. The
// rows stay as they are. It may run again after a crash.
func Migrate(ctx context.Context, base *records.Base, clock *records.Clock, size int) error {
	db, now := base.DB.Store, base.Local.Env.Now()
	if !base.Local.Client {
		if err := store.SaveJSON(ctx, db, membershipMeta, membershipState{Kind: wire.Joining}); err != nil {
			return err
		}
	}
	done, err := db.Notes(ctx, store.Replicas)
	if len(done) > 0 || err != nil {
		return err
	}
	boundaries, err := db.Notes(ctx, store.Boundaries)
	if err != nil {
		return err
	}
	spans, err := relicSpans(ctx, db, boundaries, size)
	if err != nil {
		return err
	}
	s := stored{inStep: clock.LastRan(now)}
	if clock.At(now).Running > clock.Life {
		s.horizon = clock.Horizon(now, 0)
	}
	notes := deleting(boundaries)
	for _, span := range spans {
		relic := descriptor.New(descriptor.Descriptor{Span: span, Voters: descriptor.Voters{{Host: base.Local.Self}}})
		notes = append(notes, replicaNote(relic, s))
	}
	return db.Write(ctx, nil, nil, notes...)
}

// relicSpans covers the hosted rows. The spans begin at the stored boundaries, so that the new
// buckets hash to the hosts that have their rows. A span that grows too long is cut by size.
func relicSpans(ctx context.Context, db *store.Store, boundaries []store.Note, size int) (spans []ring.Span, err error) {
	const grown = 4 // times its size that a bucket of format 1 could reach before it split
	most, count := size, 0
	if len(boundaries) > 0 {
		most *= grown
	}
	err = db.ScanHosted(ctx, ring.AllNames, false, func(key ring.Key, _ store.Entry) bool {
		from, begins := key, len(spans) == 0 || count == most
		for ; len(boundaries) > 0 && !key.Less(boundaries[0].Key); boundaries = boundaries[1:] {
			from, begins = boundaries[0].Key, true
		}
		if begins {
			spans, count = append(spans, ring.Span{From: from}), 0
		}
		spans[len(spans)-1].To, count = key.After(), count+1
		return true
	})
	return spans, err
}
