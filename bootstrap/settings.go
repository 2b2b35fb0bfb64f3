package bootstrap

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/overlay"
)

// This file turns a Config into a network's settings, and those into a node's options.

type placement string

const (
	ownerPlacement  placement = "owner"
	hybridPlacement placement = "hybrid"
)

// choices are those of a network's settings that have been decided, by a Config or by an
// earlier run. A zero field is still open. They are stored, as JSON.
type choices struct {
	Placement           placement `json:"placement,omitempty"`
	Replicas            int       `json:"replicas,omitempty"`
	BucketSize          int       `json:"bucket_size,omitempty"`
	Alphabet            int       `json:"alphabet,omitempty"`
	Successors          int       `json:"successors,omitempty"`
	NamesUnderPublisher bool      `json:"names_under_publisher,omitempty"`
}

func (cfg Config) wantsHybrid() bool { return cfg.Hybrid || cfg.Replicas > 0 || cfg.Buckets > 0 }

func (cfg Config) choices() choices {
	c := choices{Replicas: cfg.Replicas, BucketSize: cfg.Buckets, NamesUnderPublisher: cfg.NamesUnderPublisher}
	switch {
	case cfg.Owner:
		c.Placement = ownerPlacement
	case cfg.wantsHybrid():
		c.Placement = hybridPlacement
	}
	return c
}

func choicesOf(s overlay.Settings) choices {
	c := choices{hybridPlacement, s.Replicas, s.BucketSize, s.Alphabet, s.Successors, s.NamesUnderPublisher}
	if s.Replicas == 0 {
		c.Placement = ownerPlacement
	}
	return c
}

// whole reports whether nothing is open, so that a false NamesUnderPublisher is a choice too.
// Only the settings of a node have an alphabet.
func (c choices) whole() bool { return c.Alphabet > 0 }

// defaultSettings leaves the shape of the graph to the node.
func defaultSettings(network string) overlay.Settings {
	return choices{Placement: hybridPlacement}.over(overlay.Settings{Network: network})
}

// over returns s with the choices in place of its own.
func (c choices) over(s overlay.Settings) overlay.Settings {
	switch c.Placement {
	case ownerPlacement:
		s.Replicas, s.BucketSize = 0, 0
	case hybridPlacement:
		s.Replicas = cmp.Or(c.Replicas, s.Replicas, hybrid.DefaultReplicas)
		s.BucketSize = cmp.Or(c.BucketSize, s.BucketSize, overlay.DefaultBucketSize)
	}
	s.Alphabet, s.Successors = cmp.Or(c.Alphabet, s.Alphabet), cmp.Or(c.Successors, s.Successors)
	if c.NamesUnderPublisher || c.whole() {
		s.NamesUnderPublisher = c.NamesUnderPublisher
	}
	return s
}

// flagsAgainst names the flags behind those choices of a Config that contradict other.
// It is empty if there are none.
func (c choices) flagsAgainst(other choices) string {
	var flags []string
	add := func(contradicts bool, flag string) {
		if contradicts {
			flags = append(flags, flag)
		}
	}
	hybridAgainstOwner := c.Placement == hybridPlacement && other.Placement == ownerPlacement
	differ := func(ours, theirs int) bool { return ours > 0 && (hybridAgainstOwner || theirs > 0 && ours != theirs) }
	add(c.Placement == ownerPlacement && other.Placement == hybridPlacement, "--owner")
	add(hybridAgainstOwner && c.Replicas == 0 && c.BucketSize == 0, "--hybrid or --buckets")
	add(differ(c.Replicas, other.Replicas), "--replicas")
	add(hybridAgainstOwner && c.BucketSize > 0, "--bucket-size")
	add(c.NamesUnderPublisher && other.whole() && !other.NamesUnderPublisher, "--names-under-publisher")
	return strings.Join(flags, " and ")
}

// String has the choices that cannot change, and so no bucket size.
func (c choices) String() string {
	parts := []string{string(c.Placement) + " placement"}
	if c.Replicas > 0 {
		parts = append(parts, fmt.Sprintf("%d replicas", c.Replicas))
	}
	if c.whole() {
		parts = append(parts, fmt.Sprintf("names-under-publisher %t", c.NamesUnderPublisher))
	}
	return strings.Join(parts, ", ")
}

// compatible reports whether peers with these settings can be in one network.
func compatible(a, b overlay.Settings) bool {
	return wire.Settings(a).Fingerprint() == wire.Settings(b).Fingerprint()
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
