package overlay

import (
	"context"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/check"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Status is what a node knows of itself without asking anybody.
type Status struct {
	ID peer.ID
	Settings
	Client bool
	// Zone and Weight are those of [WithZone] and [WithWeight], or zero.
	Zone   string
	Weight int
	// Role and Label are those of this peer's pass, and are empty in an open network.
	Role  Role
	Label string
	// Publisher is who this node writes as: the signing key of its ticket, or else itself.
	Publisher peer.ID
	// Ready is whether the node is linked into the graph, and is not CatchingUp.
	Ready bool
	// CatchingUp is set until this host holds all that it should, and while one of its buckets has no quorum.
	CatchingUp bool
	// Fault is why the node has stopped working for good, such as [ErrDuplicateIdentity] or [ErrRevoked].
	Fault error
	// Hosted counts the records that this peer serves, Published those that it
	// signed, and Pending the graph nodes that it has yet to link.
	Hosted, Published, Pending int
	// BytesStored is what its records count for in [WithMaxStorage].
	BytesStored int64
	// Links counts the other peers' graph nodes that it points at.
	Links int
	// Buckets counts the replicas of buckets here. Unconverted counts those from a backup or
	// an earlier release that no bucket has taken over yet.
	Buckets, Unconverted int
	// Degraded counts the buckets here that lack a live voter, and NoQuorum those that lack too many.
	Degraded, NoQuorum int
	// Absent are the voters that they lack, and the members that a restart or an upgrade waits for.
	Absent []peer.ID
	// FirstVoters are those of the buckets here that have two voters. The first goes on if the
	// second fails, but the second has no quorum without the first.
	FirstVoters []peer.ID
	// Outbox counts this peer's pending writes. Refused counts those that their hosts have refused
	// since the node was opened, and Refusals are the last few of them.
	Outbox, Refused int
	Refusals        []RefusedError
	// Queued are the names of a few of the pending writes.
	Queued []string
	// SetAside counts the records that wait for [Node.RestoreAside] or [Node.DiscardAside].
	SetAside int
	// Mirrors are those of [WithMirror], in order, and Mirrored counts the records in them.
	Mirrors  []Mirror
	Mirrored int
	// ClockOffset is how far this peer's clock is ahead of the members'.
	ClockOffset time.Duration
	// GatewayClients counts the thin clients that have a request or a watch under way, and
	// GatewayWatches their watches. See [WithGateway].
	GatewayClients, GatewayWatches int
	// Repairs, Requests, Served and the byte counts are totals since the node was opened. Requests
	// were sent to other peers, and Served counts theirs to this one.
	Repairs, Requests, Served uint64
	BytesSent, BytesReceived  uint64
	// Known are the members that it is linked to, Suspects those of them that have
	// fallen silent, and Lost those that it has declared dead and tries now and then.
	// Lost leaves out those that [Node.Recover] has given up on.
	Known, Suspects, Lost []peer.ID
}

// Status is cheap, and works on a closed node too.
func (n *Node) Status() Status {
	stats := n.index.Stats()
	sent, received, requests, served := n.transport.Traffic()
	fault := context.Cause(n.transport.Standing())
	var clients, watches int
	if g := n.gateway.Load(); g != nil {
		clients, watches = g.Load()
	}
	var role Role
	var label string
	if n.door != nil {
		pass := n.door.Credentials().Pass
		role, label = Role(pass.Role.String()), pass.Label
	}
	mirrored, _ := n.index.Mirror().Size()
	return Status{
		Mirrors: convert(n.index.Mirror().Status(), mirrorOf), Mirrored: mirrored,
		Role: role, Label: label, Publisher: n.signer.id,
		GatewayClients: clients, GatewayWatches: watches,
		ID: n.host.ID(), Settings: n.config.Settings, Client: n.config.client, Zone: n.config.site.Zone, Weight: n.config.site.Weight,
		Ready: stats.Ready && !stats.CatchingUp && n.life.Err() == nil && fault == nil, Fault: fault,
		CatchingUp: stats.CatchingUp, Degraded: stats.Degraded, NoQuorum: stats.NoQuorum, Absent: convert(stats.Absent, idOf),
		Outbox: stats.Outbox, Queued: stats.Queued, Refused: stats.Refused, Refusals: convert(stats.Refusals, refusalOf),
		FirstVoters: convert(stats.FirstVoters, idOf), SetAside: stats.SetAside, ClockOffset: stats.ClockOffset,
		Hosted: stats.Hosted, Published: stats.Published, Pending: stats.Pending,
		BytesStored: stats.Bytes, Links: stats.Links, Repairs: stats.Repairs,
		Buckets: stats.Buckets, Unconverted: stats.Unconverted,
		Requests: requests, Served: served, BytesSent: sent, BytesReceived: received,
		Known: convert(stats.Up, idOf), Suspects: convert(stats.Suspects, idOf), Lost: convert(n.peers.givenUp.without(stats.Dead), idOf),
	}
}

func refusalOf(r records.RefusedError) RefusedError { return RefusedError(r) }

// Members lists the peers that hold the index, in order of ID. Clients are not
// among them.
func (n *Node) Members(ctx context.Context) ([]peer.ID, error) {
	return call(ctx, n, "members", func(ctx context.Context) ([]peer.ID, error) {
		members, err := n.index.Members(ctx)
		return convert(members, idOf), err
	})
}

// Loads asks every member how many records it hosts. A silent one has -1.
func (n *Node) Loads(ctx context.Context) (map[peer.ID]int, error) {
	return call(ctx, n, "loads", func(ctx context.Context) (map[peer.ID]int, error) {
		members, err := n.index.Members(ctx)
		loads := make(map[peer.ID]int, len(members))
		for i, load := range n.index.Loads(ctx, members) {
			loads[idOf(members[i])] = load
		}
		return loads, err
	})
}

// Key names a node of the skip graph: a record under owner placement, and otherwise one
// host's replica of a bucket. With an empty name it is the anchor that keeps a member in the graph.
type Key struct {
	Name            string
	Publisher, Host peer.ID
}

func keyOf(k ring.Key) Key {
	return Key{Name: k.Name, Publisher: idOf(k.Publisher), Host: idOf(k.Host)}
}

// Report is the outcome of [Node.Check].
type Report struct {
	// Peers and Nodes count what was checked.
	Peers, Nodes int
	Violations   []Violation
}

// Violation is one broken rule.
type Violation struct {
	Rule   string
	Node   Key
	Level  int
	Detail string
	// UnderWay is set if a change of buckets or a write in progress may be the cause.
	// One that is stuck looks the same, so check again.
	UnderWay bool
}

// Check reads every link of every member, and reports where the graph breaks
// the skip graph's constraints or a bucket is degraded or has no quorum. Its cost grows
// with the whole index, and writes or repairs under way show up as violations.
func (n *Node) Check(ctx context.Context) (Report, error) {
	return call(ctx, n, "check", func(ctx context.Context) (Report, error) {
		report, err := n.index.Check(ctx)
		violations := convert(report.Violations, func(v check.Violation) Violation {
			return Violation{Rule: v.Rule, Node: keyOf(v.Node), Level: v.Level, Detail: v.Detail, UnderWay: v.UnderWay}
		})
		return Report{Peers: report.Peers, Nodes: report.Nodes, Violations: violations}, err
	})
}

// GraphNode is a node of the skip graph with its links.
type GraphNode struct {
	Key
	// Live is false while the node is being linked or unlinked.
	Live bool
	// Left and Right are its neighbours by level, zero at a list's end. Above
	// the last level given, its neighbours are on its own host.
	Left, Right []Key
}

// Inspect returns the first limit nodes of the graph within the options'
// bounds, from all hosts and in order, for drawing or debugging.
func (n *Node) Inspect(ctx context.Context, limit int, options ...QueryOption) ([]GraphNode, error) {
	if limit < 1 || limit > wire.MaxBatch {
		return nil, fmt.Errorf("%w: the limit must be 1 to %d, not %d", ErrInvalidQuery, wire.MaxBatch, limit)
	}
	q, err := newQuery(options)
	if err != nil || q.Window.IsEmpty() {
		return nil, err
	}
	return call(ctx, n, "inspect", func(ctx context.Context) ([]GraphNode, error) {
		nodes, err := n.index.Inspect(ctx, q.Window, limit)
		return convert(nodes, func(l wire.NodeLinks) GraphNode {
			return GraphNode{Key: keyOf(l.Key), Live: l.State == wire.Live, Left: convert(l.Left, keyOf), Right: convert(l.Right, keyOf)}
		}), err
	})
}
