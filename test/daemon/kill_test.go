package daemon_test

import (
	"cmp"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/testnet"
)

func TestKillsDuringWritesLoseNothingAcknowledged(t *testing.T) {
	t.Parallel()
	kills := 4
	if os.Getenv("SKIPGRAPH_LONG") == "1" {
		kills = 100
	}
	witness := testnet.Daemon(t)
	victim := testnet.Daemon(t, "--join", witness.Addr())
	names := numbered(3000)
	ledgers := []*ledger{newLedger(share(names, 3, 0)), newLedger(share(names, 3, 1)), newLedger(share(names, 3, 2))}
	auditAt := func(p *testnet.Peer) error {
		listed, err := values(t, p)
		return cmp.Or(err, audit(listed, ledgers...))
	}

	for kill := range kills {
		client, err := connect(t.Context(), victim)
		must(t, err)
		var writers sync.WaitGroup
		// The fuse is lit by an answer, so that even a slow machine is killed at work.
		light := sync.OnceFunc(func() { time.AfterFunc(rand.N(100*time.Millisecond), victim.Kill) })
		for _, l := range ledgers {
			writers.Go(func() {
				for err := error(nil); err == nil; light() {
					_, err = l.write(t.Context(), client)
				}
			})
		}
		writers.Wait()
		victim.Wait()
		client.Close()

		if kill%4 == 3 { // and once more, somewhere in its recovery
			time.AfterFunc(rand.N(150*time.Millisecond), victim.Launch().Kill)
			if result := victim.Wait(); result.Code != -1 {
				t.Fatalf("after kill %d the folder did not open: %s", kill, result.Stderr)
			}
		}
		victim.Start()
		testnet.Eventually(t, healingTime, func() error { return auditAt(witness) })
	}
	testnet.Eventually(t, healingTime, func() error { return witness.Run("check").Err() })
	acknowledged := ledgers[0].acknowledged + ledgers[1].acknowledged + ledgers[2].acknowledged
	if t.Logf("%d kills among %d acknowledged writes", kills, acknowledged); acknowledged == 0 {
		t.Error("no write was ever acknowledged")
	}
}
