package daemon

import (
	"cmp"
	"fmt"
	"reflect"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/overlay"
)

// checkConversion refuses a change to or from buckets that would only cut a founder off from its network.
// A peer that has joined remembers the network's settings, and bootstrap checks those.
func (d *daemon) checkConversion() error {
	saved, _ := d.Dir.Settings() // what cannot be read is replaced, or reported by bootstrap
	memory, _ := d.Dir.Memory()
	was := foundedWith(saved)
	founded := !reflect.ValueOf(saved).IsZero() && len(saved.Join) == 0 && memory.Joined.Asked == ""
	stays := len(d.Settings.Join) == 0 && was.Network == cmp.Or(d.Settings.Network, overlay.DefaultNetwork)
	if !founded || !stays {
		return nil
	}
	if was.BucketSize > 0 && foundedWith(d.Settings).Replicas == 0 && !d.Settings.Client {
		return fmt.Errorf("the network %q is in buckets, which cannot be converted to owner placement; add --buckets to these settings", was.Network)
	}
	return was.CheckBuckets(d.Settings.Buckets)
}

func foundedWith(s folder.Settings) wire.Settings {
	founded := wire.Settings{Network: cmp.Or(s.Network, overlay.DefaultNetwork), Replicas: s.Replicas, BucketSize: s.Buckets}
	if s.Hybrid || s.Buckets > 0 {
		founded.Replicas = cmp.Or(s.Replicas, hybrid.DefaultReplicas)
	}
	return founded
}
