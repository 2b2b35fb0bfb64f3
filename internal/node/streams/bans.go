package streams

import (
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// bans are the peers that have misbehaved, each with the time at which it is forgiven.
type bans struct {
	mu    sync.Mutex
	until *simplelru.LRU[ring.Peer, time.Time]
}

func newBans() *bans {
	until, _ := simplelru.NewLRU[ring.Peer, time.Time](maxBanned, nil) // It fails only for a size below 1.
	return &bans{until: until}
}

// add bans p, and reports false if it was banned already.
func (b *bans) add(p ring.Peer) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if until, _ := b.until.Peek(p); time.Now().Before(until) {
		return false
	}
	b.until.Add(p, time.Now().Add(banDuration))
	return true
}

func (b *bans) has(p ring.Peer) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	until, found := b.until.Get(p)
	return found && time.Now().Before(until)
}
