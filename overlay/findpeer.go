package overlay

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// PeerInfo says where a peer is, and how it answers.
type PeerInfo struct {
	// AddrInfo has the addresses that the peer signed, less those that cannot work from here.
	peer.AddrInfo
	// RoundTrip is what a request took just now, or zero if the peer did not answer.
	RoundTrip time.Duration
	// Release is the agent version that its host gives, such as "skipgraph/v1.2.0".
	Release string
	// LastContact is when its last message came to this node, or zero if none has.
	LastContact time.Time
}

// FindPeer returns the addresses of a member, or of a client that has published, such as a
// record's publisher. It dials the peer, which the host then stays connected to for a while.
// If no member knows of the peer, the error is [ErrNotFound].
func (n *Node) FindPeer(ctx context.Context, id peer.ID) (PeerInfo, error) {
	return call(ctx, n, "find_peer", func(ctx context.Context) (PeerInfo, error) {
		if id == n.host.ID() {
			return PeerInfo{AddrInfo: *host.InfoFromHost(n.host), RoundTrip: 1, Release: n.releaseOf(id), LastContact: time.Now()}, nil
		}
		if err := id.Validate(); err != nil {
			return PeerInfo{}, err
		}
		var unlisted error
		s := n.transport.Find(ctx, peerOf(id), func() (members []ring.Peer) {
			members, unlisted = n.index.Members(ctx)
			return members
		})
		if !s.Known {
			return PeerInfo{}, cmp.Or(ctx.Err(), unlisted, error(unknownPeer(id)))
		}
		return PeerInfo{AddrInfo: peer.AddrInfo{ID: id, Addrs: s.Addrs}, RoundTrip: s.RoundTrip, Release: n.releaseOf(id), LastContact: s.Heard}, nil
	})
}

func (n *Node) releaseOf(id peer.ID) string {
	agent, _ := n.host.Peerstore().Get(id, "AgentVersion") // where libp2p's identify puts it
	release, _ := agent.(string)
	return release
}

// unknownPeer words an [ErrNotFound] for a peer.
type unknownPeer peer.ID

func (unknownPeer) Unwrap() error { return ErrNotFound }

func (e unknownPeer) Error() string {
	return fmt.Sprintf("no member knows of the peer %s; a client is known once it has published, and while it runs", peer.ID(e))
}
