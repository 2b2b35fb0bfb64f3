// Package timing holds the core's timeouts and intervals, side by side because
// many depend on each other, and the back-off that every retry loop uses.
//
// A name that ends in Ticks counts ticks of the failure detector. A peer that
// stands still counts none, so its own pause cannot make a deadline pass.
package timing

import "time"

// Requests.
const (
	// Request is how long a peer waits for the reply to one request.
	Request = 5 * time.Second
	// Batch is how long a peer may go on answering one batch piece by piece.
	Batch = 6 * Request
	// Reply is how long a host works on one request, before it answers with what it has.
	Reply = Request / 5
	// A request is hedged after twice the peer's round trip, within these bounds: the peer
	// is probed, and is late if that takes as long again.
	MinHedge, MaxHedge = Request / 20, Request / 2
)

// Failure detection. Among 50 peers a crashed one is probed within 10 ticks,
// that probe fails within Request, and the peer is declared dead SuspectTicks later.
const (
	Tick = time.Second
	// ProbeTicks is the least time between two probes of a live peer.
	ProbeTicks = 3
	// SuspectTicks is how long a suspect may be silent.
	SuspectTicks = 10
	// TalkingSuspectTicks replaces it while the suspect's own requests arrive,
	// since the slow peer may be the prober.
	TalkingSuspectTicks = 6 * SuspectTicks
	// LongPause is how long a peer can stand still and be sure that nobody has
	// declared it dead.
	LongPause = (SuspectTicks - 2) * Tick
	// RumourTicks is how long probes pass on the news of a death.
	RumourTicks = SuspectTicks
	// RevivedTicks is how long a peer that was dead may need to merge its graph
	// with ours. Readers treat its intervals with care for that long.
	RevivedTicks = 45
	// RestartGraceTicks is how long the repairs that can wait do so, after a peer has
	// said that it is stopping. If it is back by then they are not needed. They wait on
	// while it rejoins, up to RejoinGraceTicks.
	RestartGraceTicks, RejoinGraceTicks = 20, 120
	// ForgetTicks is how long a peer that is not a member stays in the table.
	ForgetTicks = 120
)

// Linking and repair.
const (
	// RestartTicks is how long a rejoining node waits for a predecessor that is
	// rejoining too. JoinTicks is longer, since a joiner mostly races other joiners.
	RestartTicks = 2
	JoinTicks    = 12
	// BusyTicks is how long a walk leaves a peer that is linking, before it asks again.
	BusyTicks = 3
	// ParkTicks is how often inserts and deletes are tried while they wait for a silent peer.
	ParkTicks = 5
	// AuditTicks is the time between two audits.
	AuditTicks = 10
	// SweepTicks is the least time between the starts of two sweeps, and
	// MergeNewsTicks how long a peer tells those who probe it to sweep too.
	SweepTicks     = 5
	MergeNewsTicks = 4 * ProbeTicks
	// RepairPause separates two batches of background work, of links or of replicas.
	RepairPause = 20 * time.Millisecond
)

// Reads and watches.
const (
	// UnsureWait is how long a read waits for nodes that are entering or leaving.
	// It outlasts one lost swap.
	UnsureWait = Request + time.Second
	// SilentWait is how long a read waits for peers that keep failing.
	SilentWait = 100 * time.Millisecond
	// WatchRenewal is the time between renewals of a subscription, which lasts
	// for LeaseTicks without one.
	WatchRenewal = 5 * time.Second
	LeaseTicks   = 6 * int(WatchRenewal/Tick)
	// WatchBehind is how long a change may go unread before its watches are reset. It is
	// within the 30 s of promise 10, and outlasts a renewal and the repair of a crash.
	WatchBehind = 28 * time.Second
	// WatchHeartbeat is the longest that a watch which can be resumed is silent. Thin clients rely on it.
	WatchHeartbeat = 10 * time.Second
	// LingerTicks is how long a watch that can be resumed runs on without its caller.
	LingerTicks = 5*60 + 1
	// NotifyRetry is how soon a host repeats a notice that was not answered.
	NotifyRetry = time.Second / 2
)

// Buckets.
const (
	// Attempt is the longest that the answers to one read of a bucket may lie apart. A
	// replica that has handed over stays for HandoffGraceTicks, which is longer.
	Attempt = 2 * Request
	// SplitTicks is how long a replica leaves a split to a sibling, or to its own last try, and
	// how long it waits for the fence of a boundary that it has seen.
	SplitTicks = 8
	// BurstTicks is how long a bucket must have stopped growing before it splits at its size.
	BurstTicks = 5
	// StrayTicks is how long a fenced replica leaves the new bucket to copy by itself.
	StrayTicks = 8
	// DirtyTicks is how long a bucket that keeps changing goes without being compared.
	DirtyTicks = 30
	// RetireTicks is how long a bucket may be empty.
	RetireTicks = 30
	// ChargeTicks is how long a small bucket counts against the peer that opened it.
	ChargeTicks = 3600
	// SaveTicks is how often a publisher stores how far its writes are confirmed.
	SaveTicks = 60
)

// Replication.
const (
	// FreshTicks is how long background replication leaves a new version alone, so
	// that its publisher can finish the write first.
	FreshTicks = 3
	// ReplicaRetryTicks is how soon an unconfirmed replica is checked again.
	ReplicaRetryTicks = 2
	// HandoffGraceTicks is how long a replica stays after its new hosts have filled
	// theirs. A read that began before then must still find it.
	HandoffGraceTicks = 2 * int(UnsureWait/Tick)
)
