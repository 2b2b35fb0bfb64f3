package overlay

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/node/gateway"
)

func (n *Node) openGateway() {
	if !n.config.gateway {
		return
	}
	n.gateway.Store(gateway.Serve(n.host, gateway.Config{
		Network: n.config.Network, Index: n.index, Log: n.log, Door: n.door,
		Allow: func(id peer.ID) bool { return n.transport.Allowed(peerOf(id)) },
		Unready: func() error {
			if err := context.Cause(n.transport.Standing()); err != nil || n.config.client || n.index.Graph().Ready() {
				return err
			}
			return errors.New("the gateway is still joining its network; try again, or use another")
		},
	}))
}

func (n *Node) closeGateway() error {
	if g := n.gateway.Load(); g != nil {
		return g.Close()
	}
	return nil
}
