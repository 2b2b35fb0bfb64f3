package gateway

import (
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/skipgraph/skipgraph/internal/node/gateway/pb"
)

// What one client may use. Past each bound comes a refusal that names it.
const (
	maxStreams = 24
	maxWatches = 8
	// A request takes a token, and a page a further one for each recordsPerToken.
	tokensPerSecond, tokenBurst = 100, 400
	recordsPerToken             = 16
	// maxWatched is the most that one watch may hold, in the units of a watch.Budget.
	maxWatched = 100_000
)

// What all clients together may use.
const (
	maxClients    = 1024
	maxAllWatched = 2_000_000
	// maxRemembered is how many clients' rates are kept between their requests.
	maxRemembered = 16 * maxClients
)

// clients keeps each client within its bounds.
type clients struct {
	connections connmgr.ConnManager
	tag         string

	mu sync.Mutex
	// active are those with a stream.
	active  map[peer.ID]*client
	rates   *simplelru.LRU[peer.ID, *rate.Limiter]
	watches int
}

type client struct {
	id     peer.ID
	tokens *rate.Limiter
	// clients.mu guards these.
	streams, watches int
}

func newClients(connections connmgr.ConnManager, tag string) *clients {
	rates, _ := simplelru.NewLRU[peer.ID, *rate.Limiter](maxRemembered, nil) // it fails only for a size below 1
	return &clients{connections: connections, tag: tag, active: map[peer.ID]*client{}, rates: rates}
}

func limited(format string, bound int) error {
	return refusal{pb.Code_LIMITED, fmt.Sprintf(format, bound)}
}

// enter counts a stream, until exit. Meanwhile the client's connection is not trimmed.
func (cs *clients) enter(id peer.ID) (*client, error) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	c := cs.active[id]
	switch {
	case c == nil && len(cs.active) >= maxClients:
		return nil, fmt.Errorf("the gateway serves at most %d clients at a time; try again, or use another", maxClients)
	case c == nil:
		tokens, known := cs.rates.Get(id)
		if !known {
			tokens = rate.NewLimiter(tokensPerSecond, tokenBurst)
			cs.rates.Add(id, tokens)
		}
		c = &client{id: id, tokens: tokens}
		cs.active[id] = c
		cs.connections.Protect(id, cs.tag)
	case c.streams >= maxStreams:
		return nil, limited("a client may have at most %d requests and watches under way; wait for one to end", maxStreams)
	}
	c.streams++
	return c, nil
}

func (cs *clients) exit(c *client) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if c.streams--; c.streams == 0 {
		delete(cs.active, c.id)
		cs.connections.Unprotect(c.id, cs.tag)
	}
}

// beginWatch counts a watch, until end.
func (cs *clients) beginWatch(c *client) (end func(), err error) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if c.watches >= maxWatches { // some may be left from a connection that is about to time out
		return nil, limited("a client may have at most %d watches; end one, or watch a wider range", maxWatches)
	}
	c.watches, cs.watches = c.watches+1, cs.watches+1
	return func() {
		cs.mu.Lock()
		defer cs.mu.Unlock()
		c.watches, cs.watches = c.watches-1, cs.watches-1
	}, nil
}

func (cs *clients) load() (clients, watches int) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return len(cs.active), cs.watches
}

// spend takes the token for a request.
func (c *client) spend() error {
	if !c.tokens.Allow() {
		return limited("a client may make about %d requests a second, and fewer for long pages; slow down", tokensPerSecond)
	}
	return nil
}

// owe charges for work that has been done, which later requests wait for.
func (c *client) owe(tokens int) { c.tokens.ReserveN(time.Now(), min(tokens, tokenBurst)) }
