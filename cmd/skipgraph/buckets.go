package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/overlay"
)

// bucketFlags are --buckets and --bucket-size. Unlike other network flags they can be
// laid over saved settings, so that a conversion need not repeat each member's flags.
type bucketFlags struct {
	flags *pflag.FlagSet
	on    bool
	size  int
}

func (b *bucketFlags) add(flags *pflag.FlagSet) {
	b.flags = flags
	flags.BoolVar(&b.on, "buckets", false, "hybrid placement in buckets, for fast writes and large indexes; --buckets=false converts back")
	flags.IntVar(&b.size, "bucket-size", 0, fmt.Sprintf("split a bucket past this `number` of records (default %d); implies --buckets", overlay.DefaultBucketSize))
}

func (b *bucketFlags) off() bool { return b.flags.Changed("buckets") && !b.on }

func (b *bucketFlags) check() error {
	switch {
	case !b.flags.Changed("bucket-size"):
	case b.size < wire.MinBucketSize || b.size > wire.MaxBucketSize:
		return fmt.Errorf("--bucket-size must be from %d to %d, not %d", wire.MinBucketSize, wire.MaxBucketSize, b.size)
	case b.off():
		return errors.New("--bucket-size implies --buckets; drop it, or --buckets=false")
	}
	return nil
}

func (b *bucketFlags) apply(s *folder.Settings, dir folder.Dir) {
	// What cannot be read is reported when the peer opens.
	saved, _ := dir.Settings()
	memory, _ := dir.Memory()
	if s.Network != saved.Network || !slices.Equal(s.Join, saved.Join) { // it may be moving to another network
		saved, memory = folder.Settings{}, folder.Memory{}
	}
	switch {
	case b.off():
		s.Hybrid = s.Hybrid || saved.Buckets > 0 // which the buckets had implied
		s.Buckets, s.NoBuckets = 0, true
	case b.on || b.size > 0:
		s.Buckets, s.NoBuckets = cmp.Or(b.size, saved.Buckets, memory.Joined.BucketSize, overlay.DefaultBucketSize), false
	}
}
