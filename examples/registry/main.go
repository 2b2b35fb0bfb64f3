// Registry is a package registry in which anybody may publish. Its users read
// only the publishers that they trust, and its operator throws a spammer out.
package main

import (
	"context"
	"fmt"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/examples/internal/local"
	"github.com/skipgraph/skipgraph/overlay"
)

const network = "registry"

// denied stands in for a list that each host keeps.
var denied sync.Map

func mayPublish(id peer.ID) bool {
	_, found := denied.Load(id)
	return !found
}

func main() {
	config := bootstrap.Config{Network: network, Open: true, Options: []overlay.Option{overlay.WithWriters(mayPublish)}}
	local.Run(config, 3, func(ctx context.Context, peers []*bootstrap.Peer) error {
		host, author, spammer := peers[0], peers[1], peers[2]
		if err := publish(ctx, author, spammer); err != nil {
			return err
		}
		if err := count(ctx, host); err != nil {
			return err
		}
		if err := install(ctx, host, "pkg/yaml/", author.Host().ID()); err != nil {
			return err
		}

		// Denying hides the records at once. Evicting frees their space.
		worst := host.Usage()[0].Publisher
		denied.Store(worst, true)
		if err := count(ctx, host); err != nil {
			return err
		}
		if _, err := host.Evict(ctx, worst); err != nil {
			return err
		}
		fmt.Println("evicted the spammer:", worst == spammer.Host().ID())
		return nil
	})
}

// publish has the spammer take the author's names too, and a version above them.
func publish(ctx context.Context, author, spammer *bootstrap.Peer) error {
	var spam []overlay.Entry
	for minor := range 200 {
		spam = append(spam, overlay.Entry{Name: fmt.Sprintf("pkg/yaml/1.%03d", minor), Value: []byte("malware")})
	}
	if err := spammer.PutMany(ctx, spam); err != nil {
		return err
	}
	return author.PutMany(ctx, []overlay.Entry{
		{Name: "pkg/yaml/1.000", Value: []byte("sha256:9f86")},
		{Name: "pkg/yaml/1.001", Value: []byte("sha256:60ae")},
	})
}

func count(ctx context.Context, p *bootstrap.Peer) error {
	n, err := p.Count(ctx, overlay.Prefix("pkg/"))
	fmt.Println(n, "releases on offer")
	return err
}

// install finds the newest release by a trusted publisher. The hosts leave out the rest.
func install(ctx context.Context, p *bootstrap.Peer, pkg string, trusted ...peer.ID) error {
	for release, err := range p.Range(ctx, overlay.Prefix(pkg), overlay.Publishers(trusted...), overlay.Reverse(), overlay.Limit(1), overlay.Proofs()) {
		if err != nil {
			return err
		}
		fmt.Printf("installing %s, %s\n", release.Name, release.Value)

		// The record can go into a lock file, which anybody can check with no network.
		fmt.Println("its proof holds:", overlay.Verify(network, release) == nil)
		release.Value = []byte("malware")
		fmt.Println("and for another value:", overlay.Verify(network, release) == nil)
	}
	return nil
}
