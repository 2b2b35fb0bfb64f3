package bootstrap

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func patient(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), testnet.Patience)
	t.Cleanup(cancel)
	return ctx
}

var loopback = []string{testnet.Loopback}

// try is Open on loopback, for an open network unless the Config says Private.
func try(t testing.TB, cfg Config) (*Peer, error) {
	cfg.Open = !cfg.Private
	return tryAsGiven(t, cfg)
}

func tryAsGiven(t testing.TB, cfg Config) (*Peer, error) {
	if cfg.Host == nil && cfg.Listen == nil && !cfg.Client {
		cfg.Listen = loopback
	}
	p, err := Open(patient(t), cfg)
	if err == nil {
		t.Cleanup(func() { must(t, p.Close()) })
	}
	return p, err
}

// ready opens a peer on loopback, and waits until it is ready.
func ready(t testing.TB, cfg Config) *Peer {
	t.Helper()
	p, err := try(t, cfg)
	must(t, err)
	must(t, p.WaitReady(patient(t)))
	return p
}

func addrOf(p *Peer) []string { return []string{p.Addrs()[0].String()} }

func newLoopbackHost(t testing.TB, options ...libp2p.Option) host.Host {
	t.Helper()
	h, err := libp2p.New(append(options, libp2p.ListenAddrStrings(testnet.Loopback))...)
	must(t, err)
	t.Cleanup(func() { must(t, h.Close()) })
	return h
}

func infoOf(h host.Host) peer.AddrInfo { return *host.InfoFromHost(h) }

func addrOfHost(h host.Host) []string {
	return []string{fmt.Sprintf("%s/p2p/%s", h.Addrs()[0], h.ID())}
}

func put(t testing.TB, p *Peer, names ...string) {
	t.Helper()
	for _, name := range names {
		must(t, p.Put(patient(t), name, nil))
	}
}

// lists returns nil if the peer's answer is complete, and is exactly the names.
func lists(t testing.TB, p *Peer, names ...string) error {
	var got []string
	for record, err := range p.Range(patient(t)) {
		if err != nil {
			return err
		}
		got = append(got, record.Name)
	}
	if !slices.Equal(got, names) {
		return fmt.Errorf("listed %d names, want %d: %.300s, not %.300s", len(got), len(names), fmt.Sprint(got), fmt.Sprint(names))
	}
	return nil
}

func eventuallyLists(t testing.TB, p *Peer, names ...string) {
	t.Helper()
	testnet.Eventually(t, testnet.Patience, func() error { return lists(t, p, names...) })
}

func wantError(t testing.TB, err error, phrases ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error, want one with %q", phrases)
	}
	for _, phrase := range phrases {
		if !strings.Contains(err.Error(), phrase) {
			t.Errorf("no %q in the error: %v", phrase, err)
		}
	}
}
