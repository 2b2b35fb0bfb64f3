package records

import (
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// Settings are those that may change while a peer runs. Owner placement has only the last three.
type Settings struct {
	// Replicas is how many voters a bucket should have, and BucketSize the number of records past which it splits.
	Replicas, BucketSize int
	// RebalanceAfter is how long a voter is absent before it is replaced, and how long a host
	// is present before buckets move to it.
	RebalanceAfter time.Duration
	// RecoverAfter, unless zero, is how long a range has no quorum before it is recovered unasked.
	RecoverAfter time.Duration

	// MaxPerPublisher and MaxTTL, unless zero, bound a publisher's records and their lives.
	MaxPerPublisher int
	MaxTTL          time.Duration
	// Denied are publishers whose records are refused and hidden.
	Denied []ring.Peer
}

// Settings returns those in force. They never change: Apply puts others in their place.
func (b *Base) Settings() *Settings {
	return b.DB.settings.Load()
}

// Apply puts settings in force.
func (b *Base) Apply(s Settings) {
	old, now := b.DB.settings.Swap(&s), b.Local.Env.Now()
	if old.MaxTTL != s.MaxTTL || !slices.Equal(old.Denied, s.Denied) {
		denied := inOneOf(old.Denied, s.Denied)
		b.PolicyChanged(func(r protocol.Record) bool {
			return denied(r) || outlasts(r, old.MaxTTL, now) != outlasts(r, s.MaxTTL, now)
		})
	}
}
