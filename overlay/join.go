package overlay

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/greet"
)

// maxGreetings bounds the dials that one Join has under way.
const maxGreetings = 16

// Join links the node into the graph of the given members. One that answers is
// enough; if none does, the error says for each why not. It may be called at any
// time and again: given a member of a separate graph of the same network, it
// merges the two. With no members it tries those that the node's ticket names.
func (n *Node) Join(ctx context.Context, members ...peer.AddrInfo) error {
	if len(members) == 0 && n.config.ticket != nil {
		members = n.config.ticket.Members
	}
	return n.do(ctx, "join", func(ctx context.Context) error {
		seeds, err := n.greet(ctx, members)
		if len(seeds) == 0 {
			return err
		}
		if err != nil {
			n.log.Info("some members did not answer", "err", err)
		}
		if err := n.index.Join(ctx, seeds); err != nil {
			return err
		}
		n.peers.update(n.life)
		return nil
	})
}

// greet returns the peers that turn out to be members, and why the rest are not.
func (n *Node) greet(ctx context.Context, peers []peer.AddrInfo) ([]ring.Peer, error) {
	if len(peers) == 0 {
		return nil, errors.New("there is no member to join through: give the address of at least one")
	}
	failures := make([]error, len(peers))
	slots := make(chan struct{}, maxGreetings)
	var greetings sync.WaitGroup
	for i, p := range peers {
		slots <- struct{}{}
		greetings.Go(func() {
			failures[i] = n.greetOne(ctx, p)
			<-slots
		})
	}
	greetings.Wait()

	var members []ring.Peer
	for i, p := range peers {
		if failures[i] == nil {
			members = append(members, peerOf(p.ID))
		}
	}
	return members, errors.Join(failures...)
}

func (n *Node) greetOne(ctx context.Context, p peer.AddrInfo) error {
	greeting, err := n.transport.Greet(ctx, p)
	if _, differ := errors.AsType[*greet.SettingsError](err); differ {
		return fmt.Errorf("%w; overlay.Networks returns its settings: match them with WithPlacement and the other options of New", err)
	}
	if err == nil && greeting.Client {
		return fmt.Errorf("%s is a client and holds no part of the index: join through a member", p.ID)
	}
	return err
}

// Networks asks a peer which networks it serves, and with what settings, so
// that a node can be made to match before it joins. It is told of no private network
// that h has not joined.
func Networks(ctx context.Context, h host.Host, p peer.AddrInfo) ([]Settings, error) {
	served, err := greet.Ask(ctx, h, p)
	return convert(served, func(s wire.Settings) Settings { return Settings(s) }), err
}
