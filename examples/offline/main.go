// Offline is a package catalogue that a laptop mirrors, searches with no
// connection, and brings up to date when it has one again.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/examples/internal/local"
	"github.com/skipgraph/skipgraph/overlay"
)

const packages = "packages/"

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	dir, err := os.MkdirTemp("", "catalogue")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	server := bootstrap.Config{Dir: filepath.Join(dir, "server"), Network: "catalogue", Listen: []string{local.Loopback}}
	laptop := bootstrap.Config{
		Dir: filepath.Join(dir, "laptop"), Client: true, Listen: []string{local.Loopback},
		Options: []overlay.Option{overlay.WithMirror(packages)},
	}
	var cursor string // a real program saves it beside whatever it builds from the changes
	update := func(p *bootstrap.Peer) (err error) {
		cursor, err = printNews(ctx, p, cursor)
		return err
	}

	fmt.Println("At the office:")
	if err := with(ctx, server, func(s *bootstrap.Peer) error {
		ticket, err := s.Invite(ctx, overlay.Invitation{Role: overlay.RoleReader})
		laptop.Join = []string{ticket}
		return errors.Join(err,
			s.Put(ctx, packages+"leftpad", []byte("1.0 pads text")),
			s.Put(ctx, packages+"toml", []byte("2.1 parses settings")),
			s.Put(ctx, packages+"yaml", []byte("3.0 parses documents")),
			with(ctx, laptop, update))
	}); err != nil {
		return err
	}

	fmt.Println("On the train, with no connection:")
	if err := with(ctx, laptop, func(p *bootstrap.Peer) error { return search(ctx, p, "parses") }); err != nil {
		return err
	}

	fmt.Println("Back at the office:")
	return with(ctx, server, func(s *bootstrap.Peer) error {
		return errors.Join(
			s.Delete(ctx, packages+"leftpad"),
			s.Put(ctx, packages+"yaml", []byte("3.1 parses documents")),
			with(ctx, laptop, update))
	})
}

// with runs a peer for the length of one call.
func with(ctx context.Context, config bootstrap.Config, use func(*bootstrap.Peer) error) error {
	p, err := bootstrap.Open(ctx, config)
	if err != nil {
		return err
	}
	return errors.Join(use(p), p.Close())
}

// printNews brings the mirror up to date, prints what has changed since a cursor, and returns the next.
func printNews(ctx context.Context, p *bootstrap.Peer, cursor string) (next string, err error) {
	if err := p.WaitMirrored(ctx); err != nil {
		return "", err
	}
	var news []string
	for event, err := range p.Changes(ctx, cursor, overlay.Prefix(packages)) {
		name := strings.TrimPrefix(event.Record.Name, packages)
		switch {
		case err != nil:
			return "", err
		case event.Type == overlay.EventPut:
			news = append(news, fmt.Sprintf("  %s %s", name, event.Record.Value))
		case event.Type == overlay.EventDelete:
			news = append(news, fmt.Sprintf("  %s was withdrawn", name))
		case event.Type == overlay.EventBookmark:
			next = event.ID
		}
	}
	slices.Sort(news) // they come in the order in which they reached the mirror
	fmt.Println(strings.Join(news, "\n"))
	return next, nil
}

// search reads the whole mirror, which costs no traffic.
func search(ctx context.Context, p *bootstrap.Peer, word string) error {
	for record, err := range p.Range(ctx, overlay.Prefix(packages), overlay.Local(nil)) {
		if err != nil {
			return err
		}
		if strings.Contains(string(record.Value), word) {
			fmt.Printf("  %s %s\n", strings.TrimPrefix(record.Name, packages), record.Value)
		}
	}
	return nil
}
