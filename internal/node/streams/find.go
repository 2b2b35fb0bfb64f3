package streams

import (
	"context"
	"slices"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// informantsPerWave is how many members are asked at a time where a peer is.
const informantsPerWave = 32

// Sighting is what is known of where a peer is.
type Sighting struct {
	// Addrs are those that the peer signed, and that are worth a dial from here.
	Addrs []ma.Multiaddr
	// RoundTrip is zero if it did not answer just now.
	RoundTrip time.Duration
	// Heard is when its last message came, and Known whether anybody knows of it.
	Heard time.Time
	Known bool
}

// Find dials a peer as any request does, and times one. If it is silent, Find asks the
// members in turn for its addresses: a client is known only to the hosts that it has used.
func (t *Transport) Find(ctx context.Context, p ring.Peer, members func() []ring.Peer) (s Sighting) {
	if s.RoundTrip = t.ping(ctx, p); s.RoundTrip == 0 && t.Allowed(p) {
		others := slices.DeleteFunc(members(), func(m ring.Peer) bool { return m == p || idOf(m) == t.host.ID() })
		for wave := range slices.Chunk(others, informantsPerWave) {
			if t.locateAmong(ctx, p, wave) && t.dialer.dial(ctx, idOf(p)) {
				s.RoundTrip = t.ping(ctx, p)
				break
			}
		}
	}
	s.Addrs, s.Known = t.directory.SignedAddrs(p)
	s.Heard, s.Known = t.directory.LastHeard(p), s.Known || s.RoundTrip > 0
	return s
}

// ping times the second of two requests, since the first may have to connect.
func (t *Transport) ping(ctx context.Context, p ring.Peer) time.Duration {
	call := wire.Call{To: p, Request: &wire.Locate{}} // which even a client answers
	if t.call(ctx, call) == nil {
		return 0
	}
	began := time.Now()
	if t.call(ctx, call) == nil {
		return 0
	}
	return max(time.Since(began), 1)
}

// locateAmong reports whether any of the informants had addresses that are new.
func (t *Transport) locateAmong(ctx context.Context, p ring.Peer, informants []ring.Peer) (news bool) {
	r := t.pool.use(p)
	if r == nil {
		return false
	}
	defer t.pool.done(r)
	for i, reply := range t.replies(ctx, wire.ToEach(informants, &wire.Locate{Peer: idOf(p), KnownSeq: t.directory.Seq(p)})) {
		if located, ok := reply.(*wire.Located); ok && t.dialer.addLocatedAddrs(r, informants[i], located) {
			news = true
		}
	}
	return news
}
