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
	// TrimTicks is the time between two looks for peers to forget.
	TrimTicks = 10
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
	// LogLife is how long a host keeps the entries of its log that no subscriber waits for. A
	// watch that needs longer to find the host has been reset anyway.
	LogLife = WatchBehind + 2*Tick
	// VoteWait is how long a version waits for a quorum's logs, before a read settles it.
	VoteWait = time.Second
	// StuckWait is how long a watch tries to join a bucket's logs up, before it begins anew there.
	StuckWait = 8 * time.Second
	// OrderWait is how long a watch's listing waits for a hole, before it goes on out of order.
	OrderWait = 5 * time.Second
	// MirrorCheck is the least time between a mirror's questions to its hosts.
	MirrorCheck = 5 * time.Second
)

// Buckets. None of these is needed for an answer to be right.
const (
	// Linger is how long a question waits for others to the same peer.
	Linger = time.Millisecond
	// ChangeWait replaces UnsureWait while all voters answer, and the bucket is changing.
	ChangeWait = 4 * Request
	// TurnTicks is how long a voter leaves a change to each voter before it.
	TurnTicks = 3
	// QuietTicks is how long after its last write a bucket is compared, so that the write
	// can finish first. One that keeps changing is compared after DirtyTicks.
	QuietTicks, DirtyTicks = 3, 30
	// BurstTicks is how long a bucket must have stopped growing before it splits at its size.
	// One that has kept growing for LongBurstTicks waits only until it is a few times that.
	BurstTicks, LongBurstTicks = 5, 30
	// HeatTicks is the period over which a replica's requests are counted.
	HeatTicks = 5
	// SmallTicks is how long a bucket must have been small and quiet before it merges.
	SmallTicks = 30
	// RivalTicks is how long a foreign node may lie in a bucket's range before the bucket
	// looks into it. Those of the bucket before it go sooner.
	RivalTicks = 6
	// ContestTicks is how long a bucket holds out against a lower one that serves.
	ContestTicks = 30
	// ReserveTicks is how long a host keeps rows for a successor that has not been opened.
	ReserveTicks = 60
	// DoubtTicks is how long a voter refuses a change for hosts that it would not have chosen.
	DoubtTicks = 20
	// DeclinedTicks is how long a host that has declined a bucket is not asked again.
	DeclinedTicks = 60
	// ProfileTicks is how long a host keeps the profile of one that ranks for its buckets.
	ProfileTicks = 600
	// StepDown is the longest that a clean stop waits for its buckets to do without it.
	StepDown = 10 * time.Second
	// RebalanceAfter is by default how long a voter is absent before it is replaced, and a
	// host present before buckets move to it.
	RebalanceAfter = 5 * time.Minute
)
