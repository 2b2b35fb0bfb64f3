// Guestbook serves a shared guest book beside a small network that holds its entries. The
// page is static, and talks to the peers itself. Its source is js/guestbook, and this runs it:
//
//	npm --prefix js run guestbook
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"time"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/overlay"
)

const network = "guestbook"

func main() {
	page := flag.String("page", "js/guestbook/public", "the `folder` of the bundled page")
	address := flag.String("http", "127.0.0.1:8080", "where to serve it")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, *page, *address)
	if stop(); err != nil {
		log.Fatal(err)
	}
}

// tickets are the two ways in. The visitor's is no secret: every page is given it. It lets strangers
// sign the book, but not host it, and so not withhold entries.
type tickets struct{ host, visitor string }

func issue(ctx context.Context, admin *bootstrap.Peer) (t tickets, err error) {
	if t.host, err = admin.Invite(ctx, overlay.Invitation{Label: "hosts"}); err != nil {
		return t, err
	}
	t.visitor, err = admin.Invite(ctx, overlay.Invitation{Label: "visitors", Role: overlay.RoleWriter, Prefix: "entries/"})
	return t, err
}

func run(ctx context.Context, page, address string) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return fmt.Errorf("%w; choose another address with -http", err)
	}
	// WebRTC and WebTransport need no certificate from an authority: the address holds its hash.
	config := bootstrap.Config{
		Network: network, Options: []overlay.Option{overlay.WithGateway()},
		Listen: []string{"/ip4/127.0.0.1/tcp/0", "/ip4/127.0.0.1/udp/0/quic-v1/webtransport", "/ip4/127.0.0.1/udp/0/webrtc-direct", "/ip4/127.0.0.1/tcp/0/ws"},
	}
	var gateways []string
	var issued tickets
	for i := range 3 {
		peer, err := bootstrap.Open(ctx, config)
		if err != nil {
			return err
		}
		defer func() { _ = peer.Close() }() // it has nothing on disk
		if err := peer.WaitReady(ctx); err != nil {
			return err
		}
		if i == 0 {
			if issued, err = issue(ctx, peer); err != nil {
				return err
			}
			config.Join = []string{issued.host}
		}
		for _, addr := range peer.Addrs() {
			if text := addr.String(); strings.Contains(text, "/certhash/") || strings.Contains(text, "/ws/") {
				gateways = append(gateways, text)
			}
		}
	}

	routes := http.NewServeMux()
	routes.Handle("/", http.FileServer(http.Dir(page)))
	routes.HandleFunc("/network.json", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(struct {
			Ticket   string   `json:"ticket"`
			Gateways []string `json:"gateways"`
		}{issued.visitor, gateways})
	})
	server := &http.Server{ReadHeaderTimeout: 10 * time.Second, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "script-src 'self'")
		routes.ServeHTTP(w, r)
	})}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	fmt.Printf("The guest book is at http://%s\n", listener.Addr())
	fmt.Printf("To follow it here: skipgraph watch --initial --join %s\n", issued.visitor)
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
