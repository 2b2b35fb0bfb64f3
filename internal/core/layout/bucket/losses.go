package bucket

import (
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// losses are the hosts that have lately been lost, to tell when a bucket may have lost a majority.
type losses struct {
	caller *caller

	mu     sync.Mutex
	recent []loss
}

type loss struct {
	host ring.Peer
	at   int
}

func (l *losses) set(host ring.Peer, lost bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := l.caller.local.Members.Now()
	l.recent = slices.DeleteFunc(l.recent, func(old loss) bool { return old.host == host || now-old.at > timing.ForgetTicks })
	if lost {
		l.recent = append(l.recent, loss{host, now})
	}
}

func (l *losses) many() bool {
	l.set(ring.Peer{}, false)
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.recent) >= l.caller.rule.majority()
}
