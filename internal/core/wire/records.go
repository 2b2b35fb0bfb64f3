package wire

import (
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// Offer asks a host to keep replicas of records.
type Offer struct {
	Records []protocol.Record
	// Share marks the sender's own records as the host's share of a bulk write. The host
	// stores them, but links them only after a Release.
	Share bool
}

// Release has a host link the shares that it holds. It is answered as a Survey of Last is.
type Release struct{ Last Head }

// Survey asks a host which versions of records it holds. With no heads it asks
// only for the host's Epoch and Horizon.
type Survey struct{ Heads []Head }

// Head names one version of a record. Its key has no host.
type Head struct {
	Key ring.Key
	Seq uint64
}

// Holdings answers Offer, Survey and Release, item by item. It may answer only the first.
type Holdings struct {
	Verdicts []Verdict
	// Epoch changes whenever the host may have let go of a record. It is zero while
	// the peer hosts no replicas.
	Epoch uint64
	// Horizon is the time before which the host no longer remembers deletions.
	Horizon time.Time
	// TakesRelease is set by a host that understands Offer.Share and Release.
	TakesRelease bool
	// Hosted is how many records a host of buckets has, and Unconverted about how many
	// it has yet to sort into buckets.
	Hosted, Unconverted int
}

// Verdict is where one version of a record stands at a host.
type Verdict struct {
	Standing Standing
	// Newer is the host's own version, when an Offer is Superseded.
	Newer *protocol.Record
	// Reason says why a record is Refused.
	Reason string
}

// Standing is the kind of a Verdict.
type Standing uint8

// The standings of a record at a host.
const (
	// Missing: the host has no version of it, or an older one.
	Missing Standing = iota
	// Stored: it is on disk, and its node is still being linked.
	Stored
	// Linked: it is on disk, and readers find it.
	Linked
	// Superseded: the host has a newer version.
	Superseded
	// Misplaced: the host does not think that the record is its to hold.
	Misplaced
	// Refused: it breaks one of the host's rules.
	Refused
)

// Subscribe starts, renews or ends a watch at a host.
type Subscribe struct {
	ID     uint64
	Window ring.Span
	Cancel bool
	// Pending asks for the changes that the host has yet to report.
	Pending bool
}

// Subscribed answers Subscribe and Notify.
type Subscribed struct {
	// Known is set if the watch was already running, with nothing dropped.
	Known bool
	// Pending, if asked for, is what no Notify is yet known to have delivered.
	Pending []ring.Span
}

// Notify tells a watcher which parts of its window to read again.
type Notify struct {
	ID      uint64
	Changed []ring.Span
}

func (*Offer) Kind() string      { return "offer" }
func (*Release) Kind() string    { return "release" }
func (*Survey) Kind() string     { return "survey" }
func (*Holdings) Kind() string   { return "holdings" }
func (*Subscribe) Kind() string  { return "subscribe" }
func (*Subscribed) Kind() string { return "subscribed" }
func (*Notify) Kind() string     { return "notify" }
