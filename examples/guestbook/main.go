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
	"io/fs"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/overlay"
)

const network = "guestbook"

func main() {
	page := flag.String("page", "js/guestbook/public", "the `folder` of the bundled page")
	address := flag.String("http", "127.0.0.1:8080", "where to serve it")
	dir := flag.String("dir", "js/guestbook/data", "the `folder` that keeps the book")
	port := flag.Int("port", 4810, "the first of the peers' six ports, each for TCP and UDP")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *page, *address, *dir, *port)
	if stop(); err != nil {
		log.Fatal(err)
	}
}

// tickets are the two ways in. The visitor's is no secret: every page is given it. It lets strangers
// sign the book, but not host it, and so not withhold entries.
type tickets struct{ Host, Visitor string }

// loadTickets returns those of the last run, or else has the admin issue them.
func loadTickets(ctx context.Context, file string, admin *bootstrap.Peer) (t tickets, err error) {
	saved, err := os.ReadFile(file)
	if err == nil {
		return t, json.Unmarshal(saved, &t)
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return t, err
	}
	if err := admin.WaitReady(ctx); err != nil {
		return t, err
	}
	if t.Host, err = admin.Invite(ctx, overlay.Invitation{}); err != nil {
		return t, err
	}
	if t.Visitor, err = admin.Invite(ctx, overlay.Invitation{Role: overlay.RoleWriter, Prefix: "entries/"}); err != nil {
		return t, err
	}
	if saved, err = json.Marshal(t); err != nil {
		return t, err
	}
	return t, os.WriteFile(file, saved, 0o600)
}

// listenAddrs are the same in each run, so that open pages find the peers again. WebRTC
// and WebTransport need no certificate from an authority: the address holds its hash.
func listenAddrs(port int) []string {
	return []string{
		fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", port), fmt.Sprintf("/ip4/127.0.0.1/udp/%d/quic-v1/webtransport", port),
		fmt.Sprintf("/ip4/127.0.0.1/udp/%d/webrtc-direct", port+1), fmt.Sprintf("/ip4/127.0.0.1/tcp/%d/ws", port+1),
	}
}

func run(ctx context.Context, page, address, dir string, port int) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return fmt.Errorf("%w; choose another address with -http", err)
	}
	config := bootstrap.Config{Network: network, Options: []overlay.Option{overlay.WithGateway()}}
	var peers []*bootstrap.Peer
	var issued tickets
	for i := range 3 {
		config.Dir, config.Listen = filepath.Join(dir, fmt.Sprint("peer", i)), listenAddrs(port+2*i)
		peer, err := bootstrap.Open(ctx, config)
		if err != nil {
			return err
		}
		defer func() { _ = peer.Close() }() // what was acknowledged is on disk already
		peers = append(peers, peer)
		if i == 0 {
			if issued, err = loadTickets(ctx, filepath.Join(dir, "tickets.json"), peer); err != nil {
				return err
			}
			config.Join = []string{issued.Host}
		}
	}
	// After a restart no peer is ready until the others are back, so the waiting comes last.
	var gateways []string
	for _, peer := range peers {
		if err := peer.WaitReady(ctx); err != nil {
			return err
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
		}{issued.Visitor, gateways})
	})
	server := &http.Server{ReadHeaderTimeout: 10 * time.Second, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "script-src 'self'")
		routes.ServeHTTP(w, r)
	})}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	fmt.Printf("The guest book is at http://%s\n", listener.Addr())
	fmt.Printf("To follow it here: skipgraph watch --initial --join %s\n", issued.Visitor)
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
