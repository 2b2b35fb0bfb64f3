// Embed adds an ordered index to libp2p hosts that the application already has.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/overlay"
)

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if err := run(ctx); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) (err error) {
	var hosts [2]host.Host
	var nodes [2]*overlay.Node
	for i := range hosts {
		// The host stays the application's, with its transports, keys and limits.
		if hosts[i], err = libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0")); err != nil {
			return err
		}
		// This is the placement that a daemon founds a network with. Without overlay.WithNetworkKey
		// or overlay.WithTicket the network is open, to whoever the host lets connect.
		if nodes[i], err = overlay.New(hosts[i], overlay.WithNetwork("photos"), overlay.WithPlacement(hybrid.New())); err != nil {
			return errors.Join(err, hosts[i].Close())
		}
		defer func() { err = errors.Join(err, nodes[i].Close(), hosts[i].Close()) }()
	}
	alice, bob := nodes[0], nodes[1]
	if err := bob.Join(ctx, *host.InfoFromHost(hosts[0])); err != nil {
		return err
	}

	if err := errors.Join(
		alice.Put(ctx, "2026/rome/001.jpg", []byte("the forum")),
		bob.Put(ctx, "2026/oslo/001.jpg", []byte("the harbour")),
		bob.Put(ctx, "2025/lima/001.jpg", []byte("the cliffs")),
	); err != nil {
		return err
	}

	for record, err := range alice.Range(ctx, overlay.Prefix("2026/")) {
		if err != nil {
			return err
		}
		fmt.Printf("%s: %s\n", record.Name, record.Value)
	}
	return nil
}
