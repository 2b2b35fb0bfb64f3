package overlay_test

import (
	"flag"
	"math/rand/v2"
	"os"
	"testing"
	"time"
)

var full = flag.Bool("full", false, "measure idle traffic with 100,000 names, which takes minutes")

func TestIdleTrafficDoesNotGrowWithNames(t *testing.T) {
	size := 10_000
	if *full {
		size = 100_000
	} else if os.Getenv("SKIPGRAPH_LONG") == "" {
		t.Skip("a long test: set SKIPGRAPH_LONG=1 to run it")
	}
	simulate(t, func(t *testing.T, p placement) {
		net, names := p.network(t, 50), numbered("name/", size)
		rand.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
		sent := func() (total uint64) {
			for _, peer := range net.Peers {
				total += peer.Status().BytesSent
			}
			return total
		}
		idleRate := func() float64 {
			const settle, idle = 30 * time.Second, time.Minute
			time.Sleep(settle)
			before := sent()
			time.Sleep(idle)
			return float64(sent()-before) / idle.Seconds() / float64(len(net.Peers))
		}
		publishers := nodesOf(net.Peers)
		if p != owner {
			publishers = publishers[:1] // The placement scatters them.
		}
		scatter(t, publishers, names[:1000])
		few := idleRate()
		scatter(t, publishers, names[1000:])
		many := idleRate()

		t.Logf("an idle peer sends %.0f B/s with 1,000 names, and %.0f B/s with %d", few, many, size)
		if max(few, many) > 5000 || many > 1.2*few {
			t.Error("want at most 5,000 B/s, and at most a fifth more with the many names")
		}
	})
}
