// Package local runs an example on several peers of one process, on loopback.
package local

import (
	"context"
	"errors"
	"log"
	"time"

	"github.com/skipgraph/skipgraph/bootstrap"
)

// Run opens size peers of one network, calls example, and closes them. It ends
// the program if anything fails.
func Run(config bootstrap.Config, size int, example func(context.Context, []*bootstrap.Peer) error) {
	if err := run(config, size, example); err != nil {
		log.Fatal(err)
	}
}

func run(config bootstrap.Config, size int, example func(context.Context, []*bootstrap.Peer) error) (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	config.Listen = []string{"/ip4/127.0.0.1/tcp/0"}
	peers := make([]*bootstrap.Peer, size)
	for i := range peers {
		if peers[i], err = bootstrap.Open(ctx, config); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, peers[i].Close()) }()
		if err := peers[i].WaitReady(ctx); err != nil {
			return err
		}
		config.Join = []string{peers[0].Addrs()[0].String()}
	}
	return example(ctx, peers)
}
