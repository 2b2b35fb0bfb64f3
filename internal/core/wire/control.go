package wire

import (
	"crypto/sha256"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/protocol"
)

// The bounds of a bucket size.
const MinBucketSize, MaxBucketSize = 1, 4096

// Settings are what all members of a network must agree on.
type Settings struct {
	Network string
	// Replicas and BucketSize are 0 under owner placement.
	Replicas             int
	Alphabet, Successors int
	NamesUnderPublisher  bool
	BucketSize           int
	// Key is the public half of the network key. An open network has none.
	Key peer.ID
}

// Placement names the placement for people, and in the status of the HTTP API.
func (s Settings) Placement() string {
	if s.Replicas == 0 {
		return "owner"
	}
	return "hybrid"
}

// Access names the kind of network.
func (s Settings) Access() string {
	if s.Key == "" {
		return "open"
	}
	return "private"
}

// DescribePlacement is Placement with the replicas, if it keeps any.
func (s Settings) DescribePlacement() string {
	if s.Replicas == 0 {
		return s.Placement()
	}
	return fmt.Sprintf("%s with %d replicas", s.Placement(), s.Replicas)
}

// Fingerprint identifies the settings in a protocol ID. The bucket size is no part of it, since
// hosts that differ in that only propose different splits.
func (s Settings) Fingerprint() string {
	sum := sha256.Sum256(fmt.Appendf([]byte(s.Key), "%d %d %d %t %s", s.Replicas, s.Alphabet, s.Successors, s.NamesUnderPublisher, s.Network))
	return fmt.Sprintf("%x", sum[:16])
}

// ProtocolID returns the protocol that only peers with these settings speak.
func (s Settings) ProtocolID() libp2p.ID { return libp2p.ID(protocol.GraphPrefix + s.Fingerprint()) }

// Hello asks which networks a peer serves.
type Hello struct {
	// Fingerprint, if set, also asks for the peer's Instance in that network.
	Fingerprint string
	// Other is what the same peer ID has answered on another connection.
	Other *Instance
}

// Instance is what one run of a peer says of itself, to any other that has its key.
type Instance struct {
	ID uint64
	// Started is in Unix nanoseconds.
	Started int64
	// Heard is the ID of the Hello's Other, if that was genuine.
	Heard uint64
	// Stopped is set once this run has given way to another.
	Stopped bool
	MAC     []byte
}

// Welcome answers Hello.
type Welcome struct {
	// Networks are those that admit the asker.
	Networks []Greeting
	// ExcludedFrom has the hashed names of those that do not, so that an excluded
	// peer can be told why without being told a name.
	ExcludedFrom [][sha256.Size]byte
	// Private is set if there is a private one too, of which the asker has shown no valid pass.
	Private bool
	// Instance is set if the Hello asked for it.
	Instance *Instance
}

// Greeting is a network as one of its peers presents it.
type Greeting struct {
	Settings
	// Client is set if that peer hosts nothing.
	Client bool
	Lists  Lists
}

// Lists says which lists of peers guard an open network at one peer.
type Lists struct{ Allow, Writers bool }

// Without returns those of l that another lacks.
func (l Lists) Without(other Lists) Lists {
	return Lists{Allow: l.Allow && !other.Allow, Writers: l.Writers && !other.Writers}
}

// String names the flags that give the lists.
func (l Lists) String() string {
	switch {
	case l.Allow && l.Writers:
		return "--allow and --writers"
	case l.Allow:
		return "--allow"
	case l.Writers:
		return "--writers"
	}
	return "no list"
}

// Locate asks for a member's signed peer record, unless its sequence number is
// KnownSeq.
type Locate struct {
	Peer     peer.ID
	KnownSeq uint64
}

// Located answers Locate.
type Located struct {
	PeerRecord []byte
	// Reach is the scope that the sender shares with the member.
	Reach scope.Scope
}

func (*Hello) Kind() string   { return "hello" }
func (*Welcome) Kind() string { return "welcome" }
func (*Locate) Kind() string  { return "locate" }
func (*Located) Kind() string { return "located" }
