// Package layout says what a way of placing records on the graph must provide, and
// chooses one. No other code outside the layouts asks which is in force.
package layout

import (
	"context"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/check"
	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/host"
	"github.com/skipgraph/skipgraph/internal/core/layout/owner"
	"github.com/skipgraph/skipgraph/internal/core/mirror"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Layout decides which peers host a record, and what a node of the graph stands for.
// It is safe for concurrent use.
type Layout interface {
	// Layout reads pages, and follows for a mirror.
	mirror.Layout
	// Track returns what follows a feed's window.
	Track(feed *watch.Feed) watch.Tracker
	// Put and Delete return once every later read will see the change. If ctx ends
	// after all are stored, the error is records.ErrPending and the layout carries on.
	// Put numbers and signs the records in place. Delete returns how many there were.
	Put(ctx context.Context, own []protocol.Record) error
	Delete(ctx context.Context, keys []ring.Key) (deleted int, err error)
	// PutAs and DeleteAs are those for a signing key. A write that begins after another was
	// acknowledged wins over it, whichever devices made them.
	PutAs(ctx context.Context, signer records.Signer, list []protocol.Record) error
	DeleteAs(ctx context.Context, signer records.Signer, keys []ring.Key) (deleted int, err error)
	// Relay is Put for a genuine record of another peer. It stores nothing that would let
	// it carry on after ctx, and may return a *records.SupersededError.
	Relay(ctx context.Context, r protocol.Record) error
	// Offer brings genuine records of any publishers to their hosts. None replaces a newer version.
	// They were in step at some time. If that makes one stale, the error is records.ErrStale.
	Offer(ctx context.Context, list []protocol.Record, inStep time.Time) error
	// Evict drops the replicas that pick wants, without handing them over.
	Evict(ctx context.Context, pick func(protocol.Record) bool) error
	// Handle answers scans and the layout's own requests, or returns nil to refuse.
	Handle(from ring.Peer, request wire.Message) wire.Message

	// ClearAside takes out the records that have been set aside, and returns how many. It
	// delivers them first, or else they are lost.
	ClearAside(ctx context.Context, deliver bool) (int, error)
	// Recover gives up on the absent hosts of each range that has no quorum, and returns those
	// ranges. If dry, it changes nothing.
	Recover(ctx context.Context, dry bool) ([]records.Hole, error)

	// Stranded returns the ranges that have a quorum, and would have none without some hosts.
	Stranded(ctx context.Context, without []ring.Peer) ([]ring.Span, error)

	// Start runs the background tasks. The saved peers are the members that the last run knew.
	Start(saved []ring.Peer)
	// StepDown comes before a clean stop, while the peer still answers. Stop saves what a restart
	// needs. Under buckets no record can change after it.
	StepDown(ctx context.Context)
	Stop(ctx context.Context)
	// Join makes the peer part of the members' network. link joins their graph.
	Join(ctx context.Context, members []ring.Peer, link func() error) error
	// SetHosting says whether other peers can reach this one.
	SetHosting(hosting bool)
	// HandOver returns once the peer's nodes can leave the graph. Without force it fails with
	// records.ErrNowhereToGo if no other host can take its replicas.
	HandOver(ctx context.Context, force bool) error

	// Check holds all members' nodes against the rules of the graph and of the layout.
	Check(ctx context.Context, network check.Network, members []ring.Peer, nodes []wire.NodeLinks) check.Report
	// Loads returns how many records each peer hosts, or -1 for a silent one.
	Loads(ctx context.Context, peers []ring.Peer) []int
	// Replicated reports whether other peers host this one's records.
	Replicated() bool
	// Progress takes time that does not depend on the number of records.
	Progress() records.Progress
}

// Config is for buckets, and is as in [bucket.Config].
type Config struct {
	Placement     host.Placement
	TombstoneLife time.Duration
	Joiner        bool
	Site          wire.Site
}

// Open loads the stored records into a layout. If the settings have no Replicas, each peer hosts what it publishes.
func Open(ctx context.Context, base *records.Base, log *changelog.Log, shape graph.Config, cfg Config) (Layout, error) {
	if base.Settings().Replicas > 0 {
		return bucket.Open(ctx, base, log, bucket.Config{
			Successors: shape.Successors, TombstoneLife: cfg.TombstoneLife, Config: host.Config{Placement: cfg.Placement, Joiner: cfg.Joiner, Site: cfg.Site},
		})
	}
	inBuckets, err := bucket.Used(ctx, base.DB.Store)
	if err != nil {
		return nil, err
	}
	if inBuckets {
		return nil, owner.ForeignStore(shape.Network)
	}
	return owner.Open(ctx, base, log, shape.Network)
}
