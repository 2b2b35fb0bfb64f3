package owner

import (
	"maps"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// keptRows is a set of keys, by publisher.
type keptRows map[ring.Peer]map[ring.Key]bool

func (k keptRows) add(key ring.Key) {
	if k[key.Publisher] == nil {
		k[key.Publisher] = map[ring.Key]bool{}
	}
	k[key.Publisher][key] = true
}

func (k keptRows) remove(key ring.Key) {
	if delete(k[key.Publisher], key); len(k[key.Publisher]) == 0 {
		delete(k, key.Publisher)
	}
}

func (k keptRows) count() (rows int) {
	for _, keys := range k {
		rows += len(keys)
	}
	return rows
}

func (k keptRows) publishers() []ring.Peer { return slices.SortedFunc(maps.Keys(k), ring.Peer.Compare) }
