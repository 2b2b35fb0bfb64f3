// Directory is a service directory. Each instance keeps a record alive, and a
// client watches those, finds each publisher's addresses and dials it.
package main

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/examples/internal/local"
	"github.com/skipgraph/skipgraph/overlay"
)

const (
	service  = "services/print/"
	printing = "/example/print/1.0.0"
	// ttl is how long an instance stays listed after a crash.
	ttl = 3 * time.Second
)

func main() {
	local.Run(bootstrap.Config{Network: "services"}, 4, func(ctx context.Context, peers []*bootstrap.Peer) error {
		client, attic, lobby := peers[0], peers[2], peers[3]
		atticOpen, closeAttic := context.WithCancel(ctx)
		defer closeAttic()
		if err := serve(atticOpen, attic, "attic"); err != nil {
			return err
		}
		if err := serve(ctx, lobby, "lobby"); err != nil {
			return err
		}

		live := map[peer.ID]bool{}
		for event, err := range client.Watch(ctx, overlay.Prefix(service), overlay.Initial()) {
			if err != nil {
				return err
			}
			switch instance := event.Record; event.Type {
			case overlay.EventPut:
				live[instance.Publisher] = true
				err = dial(ctx, client, instance)
			case overlay.EventReset:
				clear(live)
			case overlay.EventSynced:
				closeAttic() // One instance shuts down in good order,
			case overlay.EventDelete:
				delete(live, instance.Publisher)
				fmt.Printf("%s: %s, %d left\n", instance.Name, event.Reason, len(live))
				if len(live) == 0 {
					return nil
				}
				err = lobby.Close() // and the other just stops renewing.
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// serve answers the application's own protocol, and is listed until ctx ends.
func serve(ctx context.Context, p *bootstrap.Peer, room string) error {
	p.Host().SetStreamHandler(printing, func(s network.Stream) {
		_, _ = fmt.Fprintf(s, "ready in the %s", room)
		_ = s.Close()
	})
	_, err := p.KeepAlive(ctx, service+room, nil, ttl)
	return err
}

// dial needs no address in the record: the publisher's ID is enough.
func dial(ctx context.Context, client *bootstrap.Peer, instance overlay.Record) error {
	found, err := client.FindPeer(ctx, instance.Publisher)
	if err != nil {
		return err
	}
	if err := client.Host().Connect(ctx, found.AddrInfo); err != nil {
		return err
	}
	s, err := client.Host().NewStream(ctx, found.ID, printing)
	if err != nil {
		return err
	}
	defer func() { _ = s.Close() }()
	answer, err := io.ReadAll(io.LimitReader(s, 1024))
	fmt.Printf("%s: %s\n", instance.Name, answer)
	return err
}
