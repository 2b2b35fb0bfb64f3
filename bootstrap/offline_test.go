package bootstrap

import (
	"errors"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/overlay"
)

// clientThatHasWritten returns a host, and the settings of a closed client that has put "mine" there.
func clientThatHasWritten(t *testing.T, hostDir string) (*Peer, Config) {
	t.Helper()
	host := ready(t, Config{Dir: hostDir})
	put(t, host, "theirs")
	cfg := Config{Dir: t.TempDir(), Client: true, Listen: loopback, Join: addrOf(host)}
	client := ready(t, cfg)
	put(t, client, "mine")
	must(t, client.Close())
	return host, cfg
}

func TestAClientWithAFolderOpensOfflineAndQueuesWrites(t *testing.T) {
	t.Parallel()
	hostDir := t.TempDir()
	host, cfg := clientThatHasWritten(t, hostDir)
	must(t, host.Close())

	began := time.Now()
	client, err := try(t, cfg)
	must(t, err)
	if took := time.Since(began); took > firstLook/2 {
		t.Errorf("Open took %v", took)
	}
	found, err := client.Get(patient(t), "mine")
	if _, partial := errors.AsType[*overlay.PartialError](err); !partial || len(found) != 1 {
		t.Errorf("its own record reads as %v, %v", found, err)
	}
	if err := client.Put(patient(t), "queued", nil); !errors.Is(err, overlay.ErrPending) {
		t.Errorf("a put gave %v", err)
	}
	if queued := client.Status().Queued; len(queued) != 1 || queued[0] != "queued" {
		t.Errorf("the status names %q as queued", queued)
	}
	eventuallyLists(t, ready(t, Config{Dir: hostDir}), "mine", "queued", "theirs")
}

func TestAClientsFirstReadAfterARestartIsComplete(t *testing.T) {
	t.Parallel()
	_, cfg := clientThatHasWritten(t, t.TempDir())
	for range 3 {
		client, err := try(t, cfg)
		must(t, err)
		must(t, lists(t, client, "mine", "theirs"))
		must(t, client.Close())
	}
}
