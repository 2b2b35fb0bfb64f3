// Feed keeps a live view of the newest 20 posts, on hosts that also run the
// application's own DHT, which the index leaves alone.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/keys"
)

const shown = 20

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if err := run(ctx); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) (err error) {
	var apps [2]*app
	for i := range apps {
		if apps[i], err = newApp(); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, apps[i].close()) }()
	}
	author, reader := apps[0], apps[1]
	if err := reader.index.Join(ctx, *host.InfoFromHost(author.host)); err != nil {
		return err
	}
	if err := reader.dht.Ping(ctx, author.host.ID()); err != nil {
		return err
	}
	fmt.Println("the application's DHT answers too")

	posted, start := 0, time.Now()
	post := func() error {
		posted++
		at := start.Add(time.Duration(posted) * time.Second)
		return author.index.Put(ctx, "posts/"+keys.Time(at), fmt.Appendf(nil, "post %d", posted))
	}
	for range 30 {
		if err := post(); err != nil {
			return err
		}
	}
	return reader.follow(ctx, func(feed []overlay.Record) (bool, error) {
		fmt.Printf("%d posts, from %s back to %s\n", len(feed), feed[0].Value, feed[len(feed)-1].Value)
		if posted == 32 {
			return false, nil
		}
		return true, post()
	})
}

// follow calls show with the newest posts, and again whenever they change, for
// as long as it returns true.
func (a *app) follow(ctx context.Context, show func(newestFirst []overlay.Record) (bool, error)) error {
	// Only posts from the 20th newest on are worth watching.
	oldest := ""
	for r, err := range a.index.Range(ctx, overlay.Prefix("posts/"), overlay.Reverse(), overlay.Limit(shown), overlay.NamesOnly()) {
		if err != nil {
			return err
		}
		oldest = r.Name
	}

	var feed []overlay.Record
	synced := false
	for event, err := range a.index.Watch(ctx, overlay.Prefix("posts/"), overlay.GTE(oldest), overlay.Initial()) {
		if err != nil {
			return err
		}
		post := event.Record
		feed = slices.DeleteFunc(feed, func(r overlay.Record) bool { return r.Name == post.Name && r.Publisher == post.Publisher })
		switch event.Type {
		case overlay.EventPut:
			feed = append(feed, post)
			slices.SortFunc(feed, func(a, b overlay.Record) int { return strings.Compare(b.Name, a.Name) })
			feed = feed[:min(len(feed), shown)]
		case overlay.EventReset:
			feed, synced = nil, false
		case overlay.EventSynced:
			synced = true
		}
		if synced {
			if more, err := show(feed); !more || err != nil {
				return err
			}
		}
	}
	return nil
}

type app struct {
	host  host.Host
	dht   *dht.IpfsDHT
	index *overlay.Node
}

func newApp() (*app, error) {
	h, err := libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"))
	if err != nil {
		return nil, err
	}
	own, err := dht.New(h, dht.ProtocolPrefix("/myapp"), dht.Mode(dht.ModeServer))
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	// Hybrid placement keeps posts readable while their author is away.
	index, err := overlay.New(h, overlay.WithNetwork("feed"), overlay.WithPlacement(hybrid.New()))
	if err != nil {
		return nil, errors.Join(err, own.Close(), h.Close())
	}
	return &app{h, own, index}, nil
}

func (a *app) close() error { return errors.Join(a.index.Close(), a.dht.Close(), a.host.Close()) }
