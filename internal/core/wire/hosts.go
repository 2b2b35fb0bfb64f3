package wire

import (
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// MaxNamed is the most voters that one Survey or Surveyed lists.
const MaxNamed = 256

// Profile is what a member says of itself, so that others can choose voters.
type Profile struct {
	// Store is zero for a client.
	Store   descriptor.StoreID
	Durable bool
	Mode    Mode
	// Started is when it started or last woke, by its own clock, in Unix milliseconds.
	Started int64
	Uptime  time.Duration
	// Generation is the highest that it has seen.
	Generation descriptor.Generation
	Membership Membership
	Site
}

// MaxZone bounds the bytes of a zone's name, and MaxWeight a weight.
const MaxZone, MaxWeight = 64, 100

// Site is where a host stands, and how much it takes. The zero Site is that of a host that says neither.
type Site struct {
	// Zone is shared by hosts that may fail together. An empty one is shared with nobody.
	Zone string
	// Weight is its share of the replicas. Zero counts as 1.
	Weight int
}

// Mode says whether a member takes replicas.
type Mode uint8

// The modes.
const (
	// Hosting: it keeps its replicas, and takes more.
	Hosting Mode = iota
	// Stopping: it keeps them for its next start, and no quorum should need it.
	Stopping
	// Declining: it is leaving or cannot be dialled, and wants to be rid of them.
	Declining
)

// Membership is how a member stands to the buckets of its network.
type Membership uint8

// The kinds of membership.
const (
	// Alone: it has met no other member. It gives way to the first network that it meets.
	Alone Membership = iota
	// Joining: it serves no bucket of its own founding, and has yet to hear from some member that it needs.
	Joining
	// Waiting: as Joining, but it has heard from them all, and none was Settled.
	Waiting
	// Settled: it is in a network that has been founded.
	Settled
	// Following: as Waiting, but it was told to join and has no rows, so it leaves the founding to another.
	Following
)

// Survey exchanges profiles.
type Survey struct {
	Asker Profile
	// CatchingUp asks for Owed, and Fresh also for Voters.
	CatchingUp, Fresh bool
	// Missing are voters that have not answered the asker since its store was made. It may
	// be here in their place.
	Missing []ring.Peer
}

// Meet is sent by a peer that is about to join through the receiver. A receiver that is
// Alone founds the network, if it has not yet. The reply is a Surveyed.
type Meet struct {
	// Member is set unless the sender is a client. The receiver is then no longer Alone.
	Member bool
}

// Surveyed answers Survey and Meet.
type Surveyed struct {
	Profile
	// Hosted is how many records it has.
	Hosted int
	// Owed counts its buckets that the asker has yet to fill, or that name a former store of the asker.
	Owed int
	// Voters are those of its buckets, each once.
	Voters descriptor.Voters
}

func (*Survey) Kind() string   { return "survey" }
func (*Meet) Kind() string     { return "meet" }
func (*Surveyed) Kind() string { return "surveyed" }
