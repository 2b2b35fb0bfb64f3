package bootstrap

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/overlay"
)

// This file migrates stores that have no row of settings: those of releases in which
// owner placement was the default, and those that only overlay.New has opened.

// Only hybrid placement writes these rows: the first when it opens buckets, and the
// second after a second of running or when it closes.
const (
	bucketsMeta = "buckets"
	clockMeta   = "clock"
)

// inferChoices returns the settings that a store was used with, as far as they show. The
// placement always does. Hybrid placement without buckets leaves the bucket size open.
func (s *storage) inferChoices(ctx context.Context, rows *store.Store, network string, self peer.ID) (choices, error) {
	progress, err := rows.Meta(ctx, bucketsMeta)
	if err != nil {
		return choices{}, err
	}
	inBuckets := len(progress) > 0
	if noted, ok := s.notedChoices(network); ok && (noted.Placement == hybridPlacement || !inBuckets) {
		return noted, nil
	}
	clock, err := rows.Meta(ctx, clockMeta)
	if inBuckets || clock != nil || err != nil {
		return choices{Placement: hybridPlacement}, err
	}
	for entry, err := range rows.All(ctx) {
		if isOwn := entry.Publisher == self && entry.Hosted && !entry.Deleted; !isOwn || err != nil {
			return choices{Placement: hybridPlacement}, err
		}
	}
	return choices{Placement: ownerPlacement}, nil
}

// notedChoices returns what the data folder's other files say: the settings that a member
// told this peer, or else the flags with which a daemon founded the network.
func (s *storage) notedChoices(network string) (_ choices, ok bool) {
	if j := s.joined(); j.Network == network && j.HasSettings() {
		return choicesOf(overlay.Settings{
			Replicas: j.Replicas, BucketSize: j.BucketSize, Alphabet: j.Alphabet, Successors: j.Successors, NamesUnderPublisher: j.NamesUnderPublisher,
		}), true
	}
	if !s.usesFolder() {
		return choices{}, false
	}
	flags, ok := s.folder.FoundingFlags()
	if !ok || cmp.Or(flags.Network, overlay.DefaultNetwork) != network {
		return choices{}, false
	}
	c := Config{Hybrid: flags.Hybrid, Replicas: flags.Replicas, Buckets: flags.Buckets, NamesUnderPublisher: flags.NamesUnderPublisher}.choices()
	if c.Placement = cmp.Or(c.Placement, ownerPlacement); c.Placement == hybridPlacement {
		c.Replicas = cmp.Or(c.Replicas, hybrid.DefaultReplicas)
	}
	return c, true
}

// formerRequests returns what request was for this Config when it also covered the
// settings. Converting to buckets could add or drop Hybrid.
func formerRequests(cfg Config, contacts []string) (requests []string) {
	for _, isHybrid := range []bool{false, true} {
		text := fmt.Appendf(nil, "%q %t %d %t %x %s", cfg.Network, isHybrid, cfg.Replicas, cfg.NamesUnderPublisher, []byte(cfg.PSK), contacts)
		sum := sha256.Sum256(text)
		requests = append(requests, fmt.Sprintf("%x", sum[:16]))
	}
	return requests
}
