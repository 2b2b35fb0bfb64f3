package streams

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/access"
)

// actOf returns what a peer must be allowed, to send a request. Any that is
// not listed is for hosts. Those that carry records or cuts are checked again, for each, by their host.
func actOf(request wire.Message) access.Act {
	asMember := true
	switch r := request.(type) {
	case *wire.Locate, *wire.Find, *wire.Scan, *wire.Fetch, *wire.Examine, *wire.Inspect, *wire.Subscribe, *wire.Deliver, *wire.Split:
		asMember = false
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

// Barred reports whether a peer is known to be no fit member: by its pass, or for lack of a list.
func (t *Transport) Barred(p ring.Peer) bool {
	return t.cfg.Door != nil && t.cfg.Door.Barred(idOf(p)) || t.cfg.Lists != wire.Lists{} && t.unlisted.Contains(p)
}

// noteLists takes in the lists of a peer that acts as a member.
func (t *Transport) noteLists(r *remote, theirs wire.Lists) {
	if t.cfg.Lists == (wire.Lists{}) {
		return
	}
	if lacking := t.cfg.Lists.Without(theirs); lacking == (wire.Lists{}) {
		t.unlisted.Remove(r.peer)
	} else if known, _ := t.unlisted.ContainsOrAdd(r.peer, struct{}{}); !known {
		log.Warnw("refusing a peer as a member, since it would let in those whom this one keeps out", "peer", r.id, "network", t.cfg.Network, "lacks", lacking.String())
	}
}

// mayAsk reports whether a peer may send a request.
func (t *Transport) mayAsk(p ring.Peer, request wire.Message) bool {
	act := actOf(request)
	return (t.cfg.Door == nil || t.admits(p, act)) && (act != access.Serve || !t.Barred(p))
}

// admits reports whether a peer that has sent something is allowed, and may do an act.
func (t *Transport) admits(p ring.Peer, act access.Act) bool {
	return t.Allowed(p) && (t.cfg.Door == nil || t.cfg.Door.Admit(t.pool.ctx, idOf(p), act) == nil)
}

// enter comes before this peer says anything on a connection.
func (t *Transport) enter(ctx context.Context, conn network.Conn, act access.Act) error {
	if t.cfg.Door == nil {
		return nil
	}
	return t.cfg.Door.Enter(ctx, conn, act)
}

// wasForgotten reports whether a stream has ended because its other end has no proof of this
// peer's pass. If so, the next request shows it again.
func (t *Transport) wasForgotten(r *remote, err error) bool {
	reset, ok := errors.AsType[*network.StreamError](err)
	if !ok || t.cfg.Door == nil || reset.ErrorCode != network.StreamGated {
		return false
	}
	t.cfg.Door.Forgotten(r.id)
	return true
}
