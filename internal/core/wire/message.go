package wire

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// Call is one request of a wave.
type Call struct {
	To      ring.Peer
	Request Message
}

// ToEach returns a wave that puts one request to all the peers.
func ToEach(peers []ring.Peer, request Message) []Call {
	calls := make([]Call, len(peers))
	for i, p := range peers {
		calls[i] = Call{p, request}
	}
	return calls
}

// Message is a request or a reply, always a pointer to a struct.
type Message interface {
	// Kind names the message in metrics and traces.
	Kind() string
}

// LastAsked returns as many of the peers asked as a request may name.
func LastAsked[T ring.Peer | uint64](asked []T) []T {
	return slices.Clip(asked[max(len(asked)-MaxAsked, 0):])
}

// Bounds on messages. A request that breaks one is not answered. A host may
// answer only the first items of a batch, and is then asked for the rest.
const (
	// MaxBatch is the most items in a request, and nodes in a reply.
	MaxBatch = 4096
	// MaxHints is the most hints in one item or one Scanned.
	MaxHints = 1024
	// MaxAsked is the most peers that one Gap or Scan names as asked.
	MaxAsked = 64
	// MaxPartitioned is the most peers that one Scanned names as partitioned.
	MaxPartitioned = 64
	// MaxRumours is the most peers that one Probe may cast doubt on.
	MaxRumours = 8
	// MessageBudget is the estimated size at which a message takes no more items.
	MessageBudget = 1 << 20
)

// State is where a node stands in level 0.
type State uint8

// Only a Live node accepts swaps and owns an interval.
const (
	// Pending is a new node that its predecessor may or may not point at yet.
	Pending State = iota
	// Live is a node that owns the interval up to its right link.
	Live
	// Leaving is a node that its predecessor may already have let go.
	Leaving
	// Rejoining is a node whose right link was lost or cannot be trusted.
	Rejoining
)

// Find asks, for each target, for the host's last node before it.
type Find struct {
	Targets []ring.Key
	// Wide asks for every link near the target, to get round silent peers.
	Wide bool
	// Linked is set by a sender that has links to other peers. A host that
	// thought itself alone then knows better than to claim the whole ring.
	Linked bool
}

// Found answers Find, target by target.
type Found struct{ Places []Place }

// Place is a host's last node before a target, going left round the ring.
type Place struct {
	Node  ring.Key
	State State
	// Version and Right are set for a Live node.
	Version uint64
	Right   ring.Key
	// Hints are other peers' nodes near the target.
	Hints []ring.Key
}

// Swap asks for compare-and-swaps of level-0 right links.
type Swap struct{ Relinks []Relink }

// Relink points Node at Right, if Node is live and still at Version. The
// sender must host the node that this lets in or out.
type Relink struct {
	Node    ring.Key
	Version uint64
	Right   ring.Key
}

// Swapped answers Swap, relink by relink.
type Swapped struct{ Outcomes []Outcome }

// Outcome says what became of a Relink.
type Outcome struct {
	Applied bool
	// Right is the node's link afterwards, if it is Live or Leaving.
	Right ring.Key
}

// Walk tells a host of gaps between the sender's nodes, and asks what it
// knows inside them.
type Walk struct{ Gaps []Gap }

// Gap states that the sender hosts Left and Right, and nothing between them.
type Gap struct {
	Left, Right ring.Key
	// Hints are the links of nodes that the sender has just deleted from the gap.
	Hints []ring.Key
	// Asked are peers that the walk has reached already, and needs no hints of.
	Asked []ring.Peer
	// LeftKnown and RightKnown are set for an end that needs no hints.
	LeftKnown, RightKnown bool
}

// Walked answers Walk, gap by gap.
type Walked struct{ Views []View }

// View is what a host knows inside another peer's gap.
type View struct {
	// First and Last are the host's outermost nodes in the gap, if it has any.
	First, Last ring.Key
	FirstLive   bool
	// Skips is set if Last owns an interval that hides the gap's Right.
	Skips bool
	// Busy is set while First or Last is being linked, and so Hints may lack some.
	Busy bool
	// Hints are other peers' nodes that the sender's walk should visit.
	Hints []ring.Key
}

// Scan asks for a host's live nodes in a query's window. The host may cut the far end off
// the window, once it knows of Limit records there. An own node that the query does not
// select has no payload, and may be folded into the interval of the own node just before it.
type Scan struct {
	// Query is as [query.Query.ForHosts] returns it.
	query.Query
	// Budget lets the host cut the window too, once it has so many bytes to send.
	Budget int
	// Linked is as in Find.
	Linked bool
	// Asked are the hashes of peers that the reader has asked or is asking, and so
	// needs no hints of.
	Asked []uint64
	// Names are further windows, of one name each, and ask for a ScannedEach.
	Names []string
}

// ScannedEach answers a Scan's window, and then its first Names.
type ScannedEach struct{ Answers []Scanned }

// Scanned answers Scan.
type Scanned struct {
	// Window is the part of the window that this reply is about.
	Window ring.Span
	// Before is the host's last node before the window, without payload, if that
	// is live.
	Before Item
	// Items are the host's live nodes in the window, in ascending order, and its
	// rejoining ones, which have no Right.
	Items []Item
	// Hints are each other peer's first known node in the window, and the nearest
	// nodes to the left of where the reader is heading.
	Hints []ring.Key
	// Unsure is set if the host left out nodes that are not live, or whose
	// payloads it cannot serve.
	Unsure bool
	// Stranded is set if the host has restarted and reached no member, so that its ring is not the network.
	Stranded bool
	// Partitioned are peers whose nodes the host's intervals may hide: it declared
	// them dead, and now suspects a split.
	Partitioned []ring.Peer
	// Rejoining are those of them that have said so. Their nodes are hidden for certain.
	Rejoining []ring.Peer
	// Buckets are those at the near end of Window of which the host has replicas.
	Buckets []*descriptor.Descriptor
}

// Item is a live node, and its claim that no node lies between it and Right.
type Item struct {
	Key, Right ring.Key
	// Payload is empty for an anchor, and for a record that is already deleted.
	Payload []byte
}

// Probe asks whether a peer is alive.
type Probe struct {
	// Rumours are peers that the sender has just declared dead, or the sender itself
	// when it is stopping. The receiver finds out for itself.
	Rumours []ring.Peer
	// ForGood is set by a sender that is leaving the network.
	ForGood bool
	// Rejoining is set while the sender has nodes that other peers' intervals may hide.
	Rejoining bool
}

// Probed answers Probe.
type Probed struct {
	// Digest sums up the links that the host shares with the asker.
	Digest uint64
	// Merging is set if the host has just found two graphs where there should be one.
	Merging bool
	// Rejoining is as in Probe.
	Rejoining bool
	// Kept is set if the host takes the asker for a member and has not declared it dead
	// lately, and Dropped if it has. A host that does not know the asker sets neither.
	Kept, Dropped bool
	// Clock is the host's time, in Unix milliseconds.
	Clock int64
}

// Compare asks for the links that a host shares with the asker, and whose left
// ends lie in Window, unless they sum up to Digest.
type Compare struct {
	Window ring.Span
	Digest uint64
}

// Compared answers Compare.
type Compared struct {
	Same bool
	// To is where the host stopped listing: the window's end, or before it.
	To    ring.Key
	Pairs []Pair
}

// Pair is a link, which both of its ends should hold.
type Pair struct{ Left, Right ring.Key }

// Inspect asks for a host's nodes in a window, with their links.
type Inspect struct {
	Window ring.Span
	Limit  int
}

// Inspected answers Inspect.
type Inspected struct {
	Nodes []NodeLinks
	// More is set if the window holds further nodes.
	More bool
	// Total is how many nodes the host has in all, its anchor included.
	Total int
}

// NodeLinks is a node as the paper draws it.
type NodeLinks struct {
	Key   ring.Key
	State State
	// Owns is the stored level-0 link, which wraps round from the last node.
	Owns ring.Key
	// Left and Right are the nearest neighbours by level, zero at a list's end.
	// The last of each stands for all higher levels too.
	Left, Right []ring.Key
}

// Gone answers any request that reaches a peer which hosts no part of the graph:
// it is stopping, has left, or is a client.
type Gone struct{}

func (*Find) Kind() string        { return "find" }
func (*Found) Kind() string       { return "found" }
func (*Swap) Kind() string        { return "swap" }
func (*Swapped) Kind() string     { return "swapped" }
func (*Walk) Kind() string        { return "walk" }
func (*Walked) Kind() string      { return "walked" }
func (*Scan) Kind() string        { return "scan" }
func (*Scanned) Kind() string     { return "scanned" }
func (*ScannedEach) Kind() string { return "scanned_each" }
func (*Probe) Kind() string       { return "probe" }
func (*Probed) Kind() string      { return "probed" }
func (*Compare) Kind() string     { return "compare" }
func (*Compared) Kind() string    { return "compared" }
func (*Inspect) Kind() string     { return "inspect" }
func (*Inspected) Kind() string   { return "inspected" }
func (*Gone) Kind() string        { return "gone" }
