package bootstrap

import (
	"cmp"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/internal/node/streams"
	"github.com/skipgraph/skipgraph/overlay"
)

// This file turns a Config into a network's settings, and those into a node's
// options. Nothing else in the package asks which placement is in force.

func (cfg Config) wantsHybrid() bool { return cfg.Hybrid || cfg.Replicas > 0 || cfg.Buckets > 0 }

// overrideSettings returns a network's settings, overridden by those that the configuration
// demands. If that changes them, the member refuses the join and says why.
func (cfg Config) overrideSettings(found overlay.Settings) overlay.Settings {
	founds := found.Network == ""
	found.Network = cmp.Or(cfg.Network, found.Network, overlay.DefaultNetwork)
	switch {
	case cfg.Owner:
		found.Replicas, found.BucketSize = 0, 0
	case cfg.wantsHybrid() || founds:
		found.Replicas = cmp.Or(cfg.Replicas, found.Replicas, hybrid.DefaultReplicas)
		found.BucketSize = cmp.Or(cfg.Buckets, found.BucketSize, overlay.DefaultBucketSize)
	}
	found.NamesUnderPublisher = found.NamesUnderPublisher || cfg.NamesUnderPublisher
	return found
}

// flagsAgainst returns the flags that keep this peer out of a network.
func (cfg Config) flagsAgainst(theirs streams.Settings) (flags []string) {
	if (cfg.Hybrid || cfg.Replicas > 0) && theirs.Replicas == 0 {
		flags = append(flags, "--hybrid")
	}
	if cfg.Replicas > 0 && cfg.Replicas != theirs.Replicas {
		flags = append(flags, "--replicas")
	}
	if cfg.Buckets > 0 && cfg.Buckets != theirs.BucketSize {
		flags = append(flags, "--buckets or --bucket-size")
	}
	if cfg.Owner && theirs.Replicas > 0 {
		flags = append(flags, "--owner")
	}
	if cfg.NamesUnderPublisher && !theirs.NamesUnderPublisher {
		flags = append(flags, "--names-under-publisher")
	}
	return flags
}

// settingsOptions returns the options that give a node these settings. A zero
// setting is left to the node's default.
func settingsOptions(s overlay.Settings) []overlay.Option {
	options := []overlay.Option{overlay.WithNetwork(s.Network)}
	add := func(wanted bool, option overlay.Option) {
		if wanted {
			options = append(options, option)
		}
	}
	add(s.Replicas > 0, overlay.WithPlacement(hybrid.New(hybrid.WithReplicas(s.Replicas))))
	add(s.BucketSize > 0, overlay.WithBuckets(s.BucketSize))
	add(s.Alphabet > 0, overlay.WithAlphabet(s.Alphabet))
	add(s.Successors > 0, overlay.WithSuccessors(s.Successors))
	add(s.NamesUnderPublisher, overlay.WithNamesUnderPublisher())
	return options
}
