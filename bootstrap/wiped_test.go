package bootstrap

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
	"github.com/skipgraph/skipgraph/overlay"
)

func wipeStore(t *testing.T, dir string) {
	t.Helper()
	must(t, os.RemoveAll(filepath.Join(dir, "store")))
}

// wipedFounder returns the Config of a lone founder that has written, and then lost its store.
func wipedFounder(t *testing.T) Config {
	t.Helper()
	cfg := Config{Network: "photos", Dir: t.TempDir()}
	p := ready(t, cfg)
	put(t, p, "a")
	must(t, p.Close())
	wipeStore(t, cfg.Dir)
	return cfg
}

// wantNoFounding opens a peer that must serve nothing, and say why.
func wantNoFounding(t *testing.T, cfg Config) *Peer {
	t.Helper()
	p, err := try(t, cfg)
	must(t, err)
	err = lists(t, p)
	if _, partial := errors.AsType[*overlay.PartialError](err); !partial {
		t.Fatalf("a listing gave %v, want a partial answer", err)
	}
	if status := p.Status(); status.Ready || status.Buckets > 0 {
		t.Errorf("the status is %+v", status)
	}
	if waiting := p.Waiting(); !strings.Contains(waiting, "lost its store") || !strings.Contains(waiting, "skipgraph recover") {
		t.Errorf("it is %q", waiting)
	}
	return p
}

func waitWipeForgotten(t *testing.T, p *Peer) {
	t.Helper()
	testnet.Eventually(t, testnet.Patience, func() error {
		if p.Waiting() != "" || p.storage.isWiped(p.Status().Network) {
			return fmt.Errorf("the wipe is still noted, and the peer is %q", p.Waiting())
		}
		return nil
	})
}

func TestAWipedFounderFoundsOnlyByRecovery(t *testing.T) {
	t.Parallel()
	cfg := wipedFounder(t)
	must(t, wantNoFounding(t, cfg).Close())

	p := wantNoFounding(t, cfg) // although it has a store again
	brief, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	if err := p.Put(brief, "b", nil); !errors.Is(err, overlay.ErrPending) {
		t.Fatalf("a put gave %v", err)
	}
	_, err := p.Recover(patient(t))
	must(t, err)
	eventuallyLists(t, p, "b")
	waitWipeForgotten(t, p)
	must(t, p.Close())
	must(t, lists(t, ready(t, cfg), "b"))
}

func TestAWipedFounderWaitsForItsMembers(t *testing.T) {
	t.Parallel()
	cfg := Config{Network: "photos", Dir: t.TempDir()}
	founder := ready(t, cfg)
	put(t, founder, "a")
	other := Config{Join: addrOf(founder), Dir: t.TempDir()}
	member := ready(t, other)
	must(t, founder.Close()) // which leaves its vote to the member
	must(t, member.Close())
	wipeStore(t, cfg.Dir)
	must(t, os.Mkdir(filepath.Join(cfg.Dir, "store"), 0o700)) // an empty one is as good as none

	founder = wantNoFounding(t, cfg)
	ready(t, other)
	eventuallyLists(t, founder, "a")
	waitWipeForgotten(t, founder)
}

func TestAWipedFolderFoundsAnotherNetworkAndRemembersTheLoss(t *testing.T) {
	t.Parallel()
	cfg := wipedFounder(t)
	p := ready(t, Config{Network: "music", Dir: cfg.Dir})
	must(t, errors.Join(lists(t, p), p.Close()))
	wantNoFounding(t, cfg)
}

func TestAFolderThatWasInNoNetworkFounds(t *testing.T) {
	t.Parallel()
	cfg := Config{Network: "photos", Dir: t.TempDir()}
	_, err := folder.Dir(cfg.Dir).Identity()
	must(t, err)

	failing := cfg
	failing.OnOpen = func() error { return errors.New("no start") }
	_, err = try(t, failing)
	wantError(t, err, "no start")
	wipeStore(t, cfg.Dir)
	must(t, lists(t, ready(t, cfg)))
}
