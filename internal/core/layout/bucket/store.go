package bucket

import (
	"cmp"
	"context"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/host"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/store"
)

// publisherMeta names the publisher's stored state. While it is there, the store is in
// buckets, and its totals are current.
const publisherMeta = "buckets"

// Used reports whether a store is in buckets. No other layout may then write to it, since
// none keeps its notes current.
func Used(ctx context.Context, s *store.Store) (bool, error) {
	text, err := s.Meta(ctx, publisherMeta)
	return len(text) > 0, err
}

// Forget takes a store that has no records out of buckets.
func Forget(ctx context.Context, s *store.Store) error {
	if err := host.Forget(ctx, s); err != nil {
		return err
	}
	return s.SetMeta(ctx, publisherMeta, []byte{})
}

// openStore readies the store for this layout, and returns its ID.
func openStore(ctx context.Context, base *records.Base, clock *records.Clock, size int) (descriptor.StoreID, error) {
	db := base.DB.Store
	current, err := Used(ctx, db)
	if err == nil {
		err = cmp.Or(db.KeepOrder(ctx), db.KeepOrderOf(ctx, store.Shared))
	}
	if err == nil {
		err = base.LoadTotals(ctx, current)
	}
	if err == nil {
		err = db.Upgrade(ctx, func() error { return host.Migrate(ctx, base, clock, size) })
	}
	if err != nil {
		return 0, err
	}
	id, found, err := store.LoadJSON[descriptor.StoreID](ctx, db, store.IdentityMeta)
	if found || err != nil {
		return id, err
	}
	id = descriptor.StoreID(base.Local.Env.Uint64() | 1)
	return id, store.SaveJSON(ctx, db, store.IdentityMeta, id)
}
