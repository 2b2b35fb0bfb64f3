package overlay_test

import (
	"math/rand/v2"
	"os"
	"testing"
	"time"
)

func TestIdleTrafficDoesNotGrowWithNames(t *testing.T) {
	if os.Getenv("SKIPGRAPH_LONG") == "" {
		t.Skip("set SKIPGRAPH_LONG=1 to publish 100,000 names on 50 peers")
	}
	simulate(t, func(t *testing.T, p placement) {
		net, names := p.network(t, 50), numbered("name/", 100_000)
		rand.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
		sent := func() (total uint64) {
			for _, peer := range net.Peers {
				total += peer.Status().BytesSent
			}
			return total
		}
		idleRate := func() float64 {
			const settle, idle = time.Minute, 2 * time.Minute
			time.Sleep(settle)
			before := sent()
			time.Sleep(idle)
			return float64(sent()-before) / idle.Seconds() / float64(len(net.Peers))
		}
		scatter(t, nodesOf(net.Peers), names[:1000])
		few := idleRate()
		scatter(t, nodesOf(net.Peers), names[1000:])
		many := idleRate()

		t.Logf("an idle peer sends %.0f B/s with 1,000 names, and %.0f B/s with 100,000", few, many)
		if max(few, many) > 5000 || many > 1.2*few {
			t.Error("want at most 5,000 B/s, and at most a fifth more with the many names")
		}
	})
}
