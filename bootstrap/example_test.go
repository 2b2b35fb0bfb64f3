package bootstrap_test

import (
	"context"
	"fmt"
	"log"

	"github.com/skipgraph/skipgraph/bootstrap"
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

	// One address is enough: the network's name and settings come from the member.
	joiner, err := bootstrap.Open(ctx, bootstrap.Config{Join: []string{founder.Addrs()[0].String()}, Listen: loopback})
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
