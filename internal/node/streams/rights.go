package streams

import (
	"context"
	"errors"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/door"
	"github.com/skipgraph/skipgraph/internal/node/greet"
)

// actOf returns what a peer must be allowed, to send a request. Any that is
// not listed is for hosts. Those that carry records or cuts are checked again, for each, by their host.
func actOf(request wire.Message) access.Act {
	asMember := true
	switch r := request.(type) {
	case *wire.Locate, *wire.Fetch, *wire.Examine, *wire.Inspect, *wire.Subscribe, *wire.Inventory, *wire.Describe, *wire.Deliver, *wire.Split:
		asMember = false
	case *wire.Find:
		asMember = r.Linked // which makes a host that is alone give up its ring, and join the sender's
	case *wire.Scan:
		asMember = r.Linked
	case *wire.Probe:
		asMember = r.Rejoining
	case *wire.Survey:
		asMember = r.Asker.Store != 0
	case *wire.Meet:
		asMember = r.Member
	}
	if asMember {
		return access.Serve
	}
	return access.Read
}

// actOfReceiver returns what a peer must be allowed, to be sent a request.
func actOfReceiver(request wire.Message) access.Act {
	switch request.(type) {
	case *wire.Notify, *wire.Locate:
		return access.Read
	}
	return access.Serve
}

// rights says what each peer may do: by its pass in a private network, and by its lists in an open one.
type rights struct {
	network string
	door    *door.Door // or nil
	lists   wire.Lists
	// unlisted are the peers that would be members, and lack a list that this one has.
	unlisted *lru.Cache[ring.Peer, struct{}]
}

func newRights(cfg Config) rights {
	unlisted, _ := lru.New[ring.Peer, struct{}](maxBanned) // the size is positive
	return rights{cfg.Network, cfg.Door, cfg.Lists, unlisted}
}

func (r rights) barred(p ring.Peer) bool {
	return r.door != nil && r.door.Barred(idOf(p)) || r.lists != wire.Lists{} && r.unlisted.Contains(p)
}

// noteLists takes in the lists of a peer that acts as a member.
func (r rights) noteLists(p ring.Peer, theirs wire.Lists) {
	if r.lists == (wire.Lists{}) {
		return
	}
	if lacking := r.lists.Without(theirs); lacking == (wire.Lists{}) {
		r.unlisted.Remove(p)
	} else if known, _ := r.unlisted.ContainsOrAdd(p, struct{}{}); !known {
		log.Warnw("refusing a peer as a member, since it would let in those whom this one keeps out", "peer", idOf(p), "network", r.network, "lacks", lacking.String())
	}
}

// admits reports whether a peer that has sent something may do an act.
func (r rights) admits(ctx context.Context, p ring.Peer, act access.Act) bool {
	return (r.door == nil || r.door.Admit(ctx, idOf(p), act) == nil) && (act != access.Serve || !r.barred(p))
}

// isOutsider reports whether a peer has no pass that is in force, in a private network.
func (r rights) isOutsider(p ring.Peer) bool {
	return r.door != nil && r.door.May(idOf(p), access.Read) != nil
}

// enter comes before this peer says anything on a connection.
func (r rights) enter(ctx context.Context, conn network.Conn, act access.Act) error {
	if r.door == nil {
		return nil
	}
	return r.door.Enter(ctx, conn, act)
}

// wasForgotten reports whether a stream has ended because its other end has no proof of this
// peer's pass. If so, the next request shows it again.
func (r rights) wasForgotten(p ring.Peer, err error) bool {
	reset, ok := errors.AsType[*network.StreamError](err)
	if !ok || r.door == nil || reset.ErrorCode != network.StreamGated {
		return false
	}
	r.door.Forgotten(idOf(p))
	return true
}

// hello first knocks, in a private network, whatever the peer has been shown before.
func (r rights) hello(ctx context.Context, h host.Host, info peer.AddrInfo) (*wire.Welcome, error) {
	if r.door != nil {
		conn, err := greet.Connect(ctx, h, info)
		if err == nil {
			err = r.door.Knock(ctx, conn)
		}
		if err != nil {
			return nil, err
		}
	}
	w, err := greet.Hello(ctx, h, info)
	if r.door != nil && errors.Is(err, greet.ErrPrivate) { // it has accepted the ticket
		err = greet.ErrExcluded
	}
	return w, err
}
