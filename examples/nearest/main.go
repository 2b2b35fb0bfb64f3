// Nearest finds the closest copy of a resource. The position of each copy is the
// low-order part of its name, as the skip graph paper suggests in its conclusion,
// so copies that are close on the map tend to be close in the index.
package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"path"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/examples/internal/local"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/keys"
)

const resource = "mirror/linux.iso/"

type place struct {
	name                string
	latitude, longitude float64
}

var (
	mirrors = []place{{"London", 51.51, -0.13}, {"Frankfurt", 50.11, 8.68}, {"Singapore", 1.35, 103.82}, {"Seattle", 47.61, -122.33}}
	readers = []place{{"Prague", 50.08, 14.44}, {"Cambridge", 52.21, 0.12}, {"Perth", -31.95, 115.86}}
)

func main() {
	local.Run(bootstrap.Config{Network: "mirrors"}, len(mirrors), func(ctx context.Context, peers []*bootstrap.Peer) error {
		for i, mirror := range mirrors {
			if err := peers[i].Put(ctx, mirror.key(0), []byte(mirror.name)); err != nil {
				return err
			}
		}
		for _, reader := range readers {
			mirror, err := nearest(ctx, peers[0].Node, reader)
			if err != nil {
				return err
			}
			fmt.Printf("%s fetches from %s\n", reader.name, mirror.Value)
		}
		return nil
	})
}

func nearest(ctx context.Context, node *overlay.Node, to place) (overlay.Record, error) {
	// A neighbour in the order is a good guess, found in one search.
	best, err := node.Floor(ctx, to.key(0), overlay.Prefix(resource))
	if errors.Is(err, overlay.ErrNotFound) {
		best, err = node.Ceiling(ctx, to.key(0), overlay.Prefix(resource))
	}
	if err != nil {
		return best, err
	}
	// Any closer copy lies in a square around the reader, and all of a square
	// sorts between two of its corners.
	radius := to.distance(best)
	for r, err := range node.Range(ctx, overlay.GTE(to.key(-radius)), overlay.LTE(to.key(radius))) {
		if err != nil {
			return best, err
		}
		if to.distance(r) < to.distance(best) {
			best = r
		}
	}
	return best, nil
}

// key names a copy that lies so many degrees north and east of p.
func (p place) key(offset float64) string {
	// Position fails only for what is off the map.
	position, _ := keys.Position(min(max(p.latitude+offset, -90), 90), min(max(p.longitude+offset, -180), 180))
	return resource + position
}

// distance is in degrees on a flat map, which keeps the example short.
func (p place) distance(r overlay.Record) float64 {
	latitude, longitude, err := keys.ParsePosition(path.Base(r.Name))
	if err != nil {
		return math.Inf(1)
	}
	return math.Hypot(latitude-p.latitude, longitude-p.longitude)
}
