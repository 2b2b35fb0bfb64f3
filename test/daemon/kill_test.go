package daemon_test

import (
	"cmp"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestKillsDuringWritesLoseNothingAcknowledged(t *testing.T) {
	t.Parallel()
	kills := 4
	if os.Getenv("SKIPGRAPH_LONG") == "1" {
		kills = 100
	}
	witness := testnet.Daemon(t, "--owner") // so that no replica can hide a loss
	victim := testnet.Daemon(t, "--join", witness.Contact())
	names := numbered(3000)
	models := []*model{newModel(share(names, 3, 0)), newModel(share(names, 3, 1)), newModel(share(names, 3, 2))}
	auditAt := func(p *testnet.Peer) error {
		listed, err := values(t, p)
		return cmp.Or(err, audit(listed, models...))
	}

	for kill := range kills {
		client, err := connect(t.Context(), victim)
		must(t, err)
		var writers sync.WaitGroup
		// The fuse is lit by an answer, so that even a slow machine is killed at work.
		light := sync.OnceFunc(func() { time.AfterFunc(rand.N(100*time.Millisecond), victim.Process.Kill) })
		for _, l := range models {
			writers.Go(func() {
				for err := error(nil); err == nil; light() {
					_, err = l.write(t.Context(), client)
				}
			})
		}
		writers.Wait()
		victim.Process.Wait()
		client.Close()

		if kill%4 == 3 { // and once more, somewhere in its recovery
			time.AfterFunc(rand.N(150*time.Millisecond), victim.Launch().Process.Kill)
			if result := victim.Process.Wait(); result.Code != -1 {
				t.Fatalf("after kill %d the folder did not open: %s", kill, result.Stderr)
			}
		}
		victim.Start()
		testnet.Eventually(t, healingTime, func() error { return auditAt(witness) })
	}
	testnet.Eventually(t, healingTime, func() error { return witness.Run("check").Err() })
	acknowledged := models[0].acknowledged + models[1].acknowledged + models[2].acknowledged
	if t.Logf("%d kills among %d acknowledged writes", kills, acknowledged); acknowledged == 0 {
		t.Error("no write was ever acknowledged")
	}
}
