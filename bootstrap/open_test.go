package bootstrap

import (
	"bytes"
	"context"
	"errors"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"
	"go.uber.org/goleak"

	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/overlay"
)

func TestAnAddressIsEnoughToJoin(t *testing.T) {
	for name, founder := range map[string]Config{
		"owner over TCP":       {Network: "photos", Owner: true, Options: []overlay.Option{overlay.WithAlphabet(4), overlay.WithSuccessors(2)}},
		"hybrid over QUIC":     {Network: "photos", Replicas: 2, Listen: []string{"/ip4/127.0.0.1/udp/0/quic-v1"}},
		"owner over WebSocket": {Network: "photos", Owner: true, Listen: []string{"/ip4/127.0.0.1/tcp/0/ws"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			first := ready(t, founder)
			put(t, first, "a")
			second := ready(t, Config{Join: addrOf(first)})
			if got, want := second.Status().Settings, first.Status().Settings; got != want {
				t.Errorf("the joiner has the settings %+v, want %+v", got, want)
			}
			put(t, second, "b")
			must(t, lists(t, second, "a", "b"))

			client, err := try(t, Config{Join: addrOf(second), Client: true})
			must(t, err)
			must(t, lists(t, client, "a", "b"))
			if addrs := client.Addrs(); len(addrs) > 0 {
				t.Errorf("the client listens on %v", addrs)
			}
		})
	}
}

// absent returns the folder and the address of a peer that is not running.
func absent(t *testing.T, cfg Config) (Config, []string) {
	cfg.Dir = t.TempDir()
	p := ready(t, cfg)
	addr := addrOf(p)
	must(t, p.Close())
	return cfg, addr
}

func TestGivingUpSaysWhatWasAwaited(t *testing.T) {
	t.Parallel()
	_, addr := absent(t, Config{})
	ctx, cancel := context.WithCancel(t.Context())
	_, err := Open(ctx, Config{Join: addr, Client: true, OnWait: func(string) { cancel() }})
	wantError(t, err, "waiting for the member", "refused")
	if !errors.Is(err, context.Canceled) {
		t.Errorf("%v is not the context's error", err)
	}
}

func TestOneJoinListServesAllMachines(t *testing.T) {
	t.Parallel()
	a, addrA := absent(t, Config{Network: "photos"})
	b, addrB := absent(t, Config{Network: "photos"})
	a.Join, b.Join = slices.Concat(addrA, addrB), slices.Concat(addrA, addrB)

	first, err := try(t, a)
	must(t, err)
	if first.Status().Ready || first.Waiting() == "" {
		t.Errorf("alone, the peer is ready or waits for nothing: %q", first.Waiting())
	}
	put(t, first, "a")
	eventuallyLists(t, ready(t, b), "a")
	must(t, first.WaitReady(patient(t)))
}

func TestJoinMergesTwoGraphs(t *testing.T) {
	t.Parallel()
	left, right := ready(t, Config{}), ready(t, Config{})
	put(t, left, "a", "c")
	put(t, right, "b", "d")
	ready(t, Config{Join: slices.Concat(addrOf(left), addrOf(right))})
	eventuallyLists(t, left, "a", "b", "c", "d")
	eventuallyLists(t, right, "a", "b", "c", "d")
}

func TestRestartNeedsNoContact(t *testing.T) {
	t.Parallel()
	founder := Config{Network: "photos", Replicas: 2, Dir: t.TempDir()}
	first := ready(t, founder)
	joiner := Config{Join: addrOf(first), Dir: t.TempDir()}
	second := ready(t, joiner)
	put(t, second, "a")
	addr := addrOf(second)
	must(t, errors.Join(first.Close(), second.Close()))

	second, err := try(t, joiner)
	must(t, err)
	if got := second.Status().Settings; got != first.Status().Settings || !slices.Equal(addrOf(second), addr) {
		t.Errorf("came back with %+v at %v, was at %v", got, addrOf(second), addr)
	}
	eventuallyLists(t, ready(t, founder), "a")
	eventuallyLists(t, second, "a")
}

func TestPortsAreNotShared(t *testing.T) {
	t.Parallel()
	away, addr := absent(t, Config{})
	port := []string{ma.StringCast(addr[0])[:2].String()}
	ready(t, Config{Listen: port})

	_, err := try(t, Config{Listen: port})
	wantError(t, err, "cannot listen on "+port[0], "--listen")
	if moved := addrOf(ready(t, away)); slices.Equal(moved, addr) {
		t.Errorf("two peers listen on %s", port)
	}
}

func TestAnnounce(t *testing.T) {
	t.Parallel()
	const announced = "/dns4/photos.example/tcp/4001"
	p := ready(t, Config{Announce: []string{announced}})
	if got := p.Addrs(); len(got) != 1 || got[0].String() != announced+"/p2p/"+p.Host().ID().String() {
		t.Errorf("the addresses are %v", got)
	}
}

func TestBackupOfARunningPeer(t *testing.T) {
	t.Parallel()
	p := ready(t, Config{Dir: t.TempDir()})
	put(t, p, "a", "b")
	var backup bytes.Buffer
	must(t, p.Backup(patient(t), &backup))
	must(t, p.Close())

	dir := filepath.Join(t.TempDir(), "restored")
	must(t, folder.Dir(dir).Restore(patient(t), &backup))
	restored := ready(t, Config{Dir: dir})
	must(t, lists(t, restored, "a", "b"))
	if restored.Host().ID() != p.Host().ID() {
		t.Error("the identity changed")
	}
	wantError(t, ready(t, Config{}).Backup(patient(t), &backup), "data folder")
}

func TestTheApplicationKeepsWhatItGave(t *testing.T) {
	t.Parallel()
	member, h := ready(t, Config{Hybrid: true}), newLoopbackHost(t)
	cfg := Config{Host: h, Datastore: dssync.MutexWrap(datastore.NewMapDatastore()), Join: addrOf(member)}
	p := ready(t, cfg)
	put(t, p, "a")
	must(t, p.Close())
	if h.Network().Connectedness(member.Host().ID()) != network.Connected {
		t.Error("Close disconnected the application's host")
	}
	if published := ready(t, cfg).Status().Published; published != 1 {
		t.Errorf("the application's datastore gave back %d records, want 1", published)
	}
}

func TestCloseLeavesNothing(t *testing.T) {
	before := goleak.IgnoreCurrent()
	first := ready(t, Config{Hybrid: true, Relay: true, Dir: t.TempDir()})
	second := ready(t, Config{Join: addrOf(first)})
	must(t, second.Leave(patient(t)))
	put(t, first, "a")
	_, err := try(t, Config{Join: addrOf(first), Network: "other", Dir: t.TempDir()})
	wantError(t, err, "network")
	must(t, first.Close())
	goleak.VerifyNone(t, before)
	if err := first.WaitReady(patient(t)); !errors.Is(err, overlay.ErrClosed) {
		t.Errorf("WaitReady after Close: %v", err)
	}
}
