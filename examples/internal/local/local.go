// Package local runs an example on several peers of one process, on loopback.
package local

import (
	"context"
	"errors"
	"log"
	"time"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/overlay"
)

// Loopback is a listen address that only this machine can reach.
const Loopback = "/ip4/127.0.0.1/tcp/0"

// Run opens size hosts of one network, calls example, and closes them. Unless the network is
// open, the first is its admin. It ends the program if anything fails.
func Run(config bootstrap.Config, size int, example func(context.Context, []*bootstrap.Peer) error) {
	if err := run(config, size, example); err != nil {
		log.Fatal(err)
	}
}

func run(config bootstrap.Config, size int, example func(context.Context, []*bootstrap.Peer) error) (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	config.Listen = []string{Loopback}
	peers := make([]*bootstrap.Peer, size)
	for i := range peers {
		if peers[i], err = bootstrap.Open(ctx, config); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, peers[i].Close()) }()
		if err := peers[i].WaitReady(ctx); err != nil {
			return err
		}
		if i == 0 {
			if config.Join, err = wayIn(ctx, peers[0], config.Open); err != nil {
				return err
			}
		}
	}
	return example(ctx, peers)
}

// wayIn returns what the other hosts join with: the founder's address, or a ticket that they share.
func wayIn(ctx context.Context, founder *bootstrap.Peer, open bool) ([]string, error) {
	if open {
		return []string{founder.Addrs()[0].String()}, nil
	}
	ticket, err := founder.Invite(ctx, overlay.Invitation{Role: overlay.RoleHost})
	return []string{ticket}, err
}
