package streams

import (
	"time"
)

// What one peer can make this one do. docs/security.md has the whole table.
const (
	// maxInbound is how many streams a peer may hold open. It is over twice what
	// a correct peer opens, and under the resource manager's default of 64.
	maxInbound = 48
	// smallFrame is the size up to which a frame is not worth reserving memory
	// for. A peer's small and large requests queue apart, so that its bulk writes
	// do not hold up its queries.
	smallFrame = 8 << 10
	// smallLanes and largeLanes are how many of a peer's requests are read,
	// handled and answered at once.
	smallLanes = 8
	largeLanes = 4
	// byteRate is what a peer may spend a second, and save up. A request costs its
	// own bytes, those of its reply, and requestCost. Past that, it waits.
	byteRate    = 128 << 20
	requestCost = 2 << 10
	// maxUnsent is the memory of all peers' unread replies together. One peer's
	// lanes cannot fill it.
	maxUnsent = 96 << 20
	// inboundIdle is how long a stream that has been used may wait for its next
	// request. It outlasts outboundIdle, so it is the opener who closes.
	inboundIdle = 2 * time.Minute
	banDuration = 10 * time.Minute
	// maxBanned is how many bans are remembered. The least recently used make room.
	maxBanned = 16384
)

// What this peer asks of others.
const (
	// maxRequests and maxProbes are how many requests are in flight to one peer,
	// each on its own stream. Probes queue apart, or a busy peer would be declared dead.
	maxRequests = 16
	maxProbes   = 2
	// A get or a put waits up to convoyWait for the one before it to be answered, so that it can share
	// a message with later ones. Those leave at convoyWeight, and so stay a small frame.
	convoyWait   = 2 * time.Millisecond
	convoyWeight = smallFrame / 2
	// maxWave is how many calls of one wave are in flight.
	maxWave  = 256
	maxDials = 64
	// maxRoutings is how many peers the host's routing is looking up.
	maxRoutings = 16
	// maxAttempts is how often a request is sent while streams die under it.
	maxAttempts = 3
	// shortFrame is the size to which batches are cut on a limited connection. A
	// relay's default is to close one after 128 KiB.
	shortFrame = 16 << 10
	// outboundIdle is how long the last unused stream to a peer is kept, and
	// spareIdle how long the others are.
	outboundIdle = time.Minute
	spareIdle    = 2 * time.Second
	sweepEvery   = time.Second
)

// How peers are found.
const (
	// headStart is how long a dial runs before other addresses are sought too.
	// A dial to a port that the peer no longer uses can hang for seconds.
	headStart = 500 * time.Millisecond
	// locateTimeout is how long members get to say where a peer is.
	locateTimeout = 2 * time.Second
	// livenessTimeout is how long a connection gets to show that it is alive.
	livenessTimeout = 3 * time.Second
	// These pauses replace libp2p's dial back-off, which would keep a returned
	// peer unreachable for up to five minutes.
	redialPause  = 200 * time.Millisecond
	locatePause  = time.Second
	routingPause = 30 * time.Second
)
