package streams

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/greet"
)

func TestAStrangerIsToldWhyAndCannotActOnTheGraph(t *testing.T) {
	t.Parallel()
	untouchable := func(from ring.Peer, m wire.Message) wire.Message {
		t.Error("a stranger's request was handled")
		return echo(from, m)
	}
	serving := func(change func(*Config)) func(host.Host) {
		cfg := photos
		change(&cfg)
		return func(h host.Host) { start(t, h, cfg, untouchable) }
	}
	client := start(t, realHost(t, loopbackTCP), photos, echo)
	for want, setUp := range map[string]func(host.Host){
		`network "videos", and this peer is in network "photos"`:   serving(func(c *Config) { c.Network = "videos" }),
		"placement is hybrid with 3 replicas there and owner here": serving(func(c *Config) { c.Replicas = 3 }),
		"alphabet is 16 there and 2 here":                          serving(func(c *Config) { c.Alphabet = 16 }),
		"successors is 1 there and 3 here":                         serving(func(c *Config) { c.Successors = 1 }),
		"names-under-publisher is true there":                      serving(func(c *Config) { c.NamesUnderPublisher = true }),
		greet.ErrExcluded.Error():                                  serving(func(c *Config) { c.Allow = func(peer.ID) bool { return false } }),
		greet.ErrNotSkipgraph.Error():                              func(host.Host) {},
		"protocol version 1.0.0, and this peer speaks 2.0.0": func(h host.Host) {
			h.SetStreamHandler("/skipgraph/1.0.0/hello", func(network.Stream) { t.Error("version 1 was spoken") })
		},
	} {
		h := realHost(t, loopbackTCP)
		setUp(h)
		if _, err := client.Greet(t.Context(), *host.InfoFromHost(h)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		if client.reaches(&Transport{host: h}) {
			t.Errorf("answered in spite of %q", want)
		}
	}
	if _, err := client.Greet(t.Context(), client.info()); !errors.Is(err, greet.ErrSelf) {
		t.Errorf("greeting itself: %v", err)
	}
}

func TestTwoNetworksShareAHost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hosts := mockHosts(t, 2)
		videos := photos
		videos.Network, videos.Client = "videos", true
		gone := func(ring.Peer, wire.Message) wire.Message { return &wire.Gone{} }
		first, second := start(t, hosts[0], photos, echo), start(t, hosts[0], videos, gone)
		if _, err := New(hosts[0], photos); err == nil {
			t.Error("one network was opened twice on a host")
		}
		if networks, err := greet.Ask(t.Context(), hosts[1], first.info()); len(networks) != 2 || networks[1] != videos.Settings {
			t.Errorf("Ask gave %v, %v", networks, err)
		}
		_ = first.Close()

		client := start(t, hosts[1], videos, echo)
		if greeting, err := client.Greet(t.Context(), second.info()); !greeting.Client {
			t.Errorf("Greet gave %v, %v", greeting, err)
		}
		if reply := client.ask(t.Context(), second, &wire.Probe{}); reply == nil || reply.Kind() != "gone" {
			t.Errorf("the other network's node answered: %v", reply)
		}
	})
}

func TestExclusionAndBanningApplyToOpenStreamsInBothDirections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var excluded atomic.Bool
		choosy, hosts := photos, mockHosts(t, 2)
		choosy.Allow = func(peer.ID) bool { return !excluded.Load() }
		a, b := start(t, hosts[0], choosy, echo), start(t, hosts[1], photos, echo)
		expect := func(when string, want bool) {
			t.Helper()
			if out, in := a.reaches(b), b.reaches(a); out != want || in != want {
				t.Errorf("%s: asks %v, answers %v", when, out, in)
			}
		}
		expect("at first", true)
		excluded.Store(true)
		expect("excluded", false)
		excluded.Store(false)
		expect("admitted again", true)
		a.Ban(b.self(), "a test")
		time.Sleep(banDuration - time.Second)
		expect("banned", false)
		time.Sleep(time.Second)
		expect("forgiven", true)
	})
}
