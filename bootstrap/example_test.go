package bootstrap_test

import (
	"context"
	"fmt"
	"log"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/overlay"
)

func ExampleOpen() {
	ctx := context.Background()
	loopback := []string{"/ip4/127.0.0.1/tcp/0"}
	founder, err := bootstrap.Open(ctx, bootstrap.Config{Network: "photos", Listen: loopback})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = founder.Close() }()
	if err := founder.Put(ctx, "2026/rome/001.jpg", []byte("the Pantheon")); err != nil {
		log.Fatal(err)
	}

	// The network is private, and a ticket is all that a newcomer needs.
	ticket, err := founder.Invite(ctx, overlay.Invitation{Label: "laptop"})
	if err != nil {
		log.Fatal(err)
	}
	joiner, err := bootstrap.Open(ctx, bootstrap.Config{Join: []string{ticket}, Listen: loopback})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = joiner.Close() }()
	for record, err := range joiner.Range(ctx) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s in %s: %s\n", record.Name, joiner.Status().Network, record.Value)
	}
	// Output: 2026/rome/001.jpg in photos: the Pantheon
}
