package overlay_test

import (
	"context"
	"fmt"
	"log"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipgraph/skipgraph/overlay"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// start opens a node on a new host, and publishes the names.
func start(names ...string) (node *overlay.Node, h host.Host, stop func()) {
	h, err := libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"))
	check(err)
	node, err = overlay.New(h, overlay.WithNetwork("photos"))
	check(err)
	for _, name := range names {
		check(node.Put(context.Background(), name, nil))
	}
	return node, h, func() {
		check(node.Close())
		check(h.Close())
	}
}

func Example() {
	ctx := context.Background()
	alice, aliceHost, stop := start()
	defer stop()
	bob, _, stop := start()
	defer stop()
	check(bob.Join(ctx, *host.InfoFromHost(aliceHost)))

	check(alice.Put(ctx, "2026/rome/001.jpg", []byte("the forum")))
	check(bob.Put(ctx, "2026/oslo/001.jpg", []byte("the harbour")))
	check(bob.Put(ctx, "2025/lima/001.jpg", []byte("the cliffs")))

	for record, err := range alice.Range(ctx, overlay.Prefix("2026/")) {
		check(err)
		fmt.Printf("%s: %s\n", record.Name, record.Value)
	}
	// Output:
	// 2026/oslo/001.jpg: the harbour
	// 2026/rome/001.jpg: the forum
}

func ExampleNode_Get() {
	ctx := context.Background()
	node, _, stop := start()
	defer stop()
	check(node.Put(ctx, "motd", []byte("hello")))

	records, err := node.Get(ctx, "motd")
	check(err)
	fmt.Printf("%s\n", records[0].Value)

	check(node.Delete(ctx, "motd"))
	_, err = node.Get(ctx, "motd")
	fmt.Println(err)
	// Output:
	// hello
	// no such record
}

func ExampleNode_Floor() {
	node, _, stop := start("audio/0930", "video/0900", "video/1000")
	defer stop()

	// The prefix keeps the search from running into other names.
	for _, at := range []string{"video/0959", "video/0800"} {
		record, err := node.Floor(context.Background(), at, overlay.Prefix("video/"))
		fmt.Printf("%q %v\n", record.Name, err)
	}
	// Output:
	// "video/0900" <nil>
	// "" no such record
}

func ExampleCursor() {
	node, _, stop := start("a", "b", "c", "d", "e")
	defer stop()

	for cursor := ""; ; {
		var page []string
		for record, err := range node.Range(context.Background(), overlay.Limit(2), overlay.Cursor(cursor)) {
			check(err)
			page, cursor = append(page, record.Name), record.Cursor()
		}
		if len(page) == 0 {
			break
		}
		fmt.Println(page)
	}
	// Output:
	// [a b]
	// [c d]
	// [e]
}

func ExampleDelimiter() {
	node, _, stop := start("2026/index.html", "2026/oslo/001.jpg", "2026/oslo/002.jpg", "2026/rome/001.jpg")
	defer stop()

	for row, err := range node.Range(context.Background(), overlay.Prefix("2026/"), overlay.Delimiter("/")) {
		check(err)
		fmt.Println(row.Name, row.Folder)
	}
	// Output:
	// 2026/index.html false
	// 2026/oslo/ true
	// 2026/rome/ true
}

func ExampleNode_Watch() {
	ctx := context.Background()
	node, _, stop := start("2026/oslo/001.jpg")
	defer stop()

	for event, err := range node.Watch(ctx, overlay.Prefix("2026/"), overlay.Initial()) {
		check(err)
		fmt.Printf("%s %q\n", event.Type, event.Record.Name)
		if event.Type == overlay.EventSynced {
			check(node.Delete(ctx, "2026/oslo/001.jpg"))
		}
		if event.Type == overlay.EventDelete {
			break
		}
	}
	// Output:
	// put "2026/oslo/001.jpg"
	// synced ""
	// delete "2026/oslo/001.jpg"
}
