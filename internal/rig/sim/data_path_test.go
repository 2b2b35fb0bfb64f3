package sim

import (
	"fmt"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/protocol"
)

func TestALargeValueCrossesTheWireAboutOnceForEachCopy(t *testing.T) {
	t.Parallel()
	const values = 200
	for _, test := range []struct{ hosts, batch int }{{3, 8}, {3, 20}, {3, 50}, {6, 50}} {
		w := grown(t, inBuckets, test.hosts)
		writer, value := joinedClient(t, w), strings.Repeat("v", protocol.MaxValue)
		traffic := bytesOf(t, w, func() {
			for first := 0; first < values; first += test.batch {
				names := make([]string, test.batch)
				for i := range names {
					names[i] = fmt.Sprintf("log/%06d", first+i)
				}
				put(t, writer, value, names...)
			}
		})
		crossings := float64(traffic) / (values * protocol.MaxValue)
		if t.Logf("%+v: %.2f crossings", test, crossings); crossings < 3 || crossings > 3.5 {
			t.Error("want 3 to 3.5")
		}
	}
}

func TestALongListingReadsEachRowFromOneDisk(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 64, Disks: true}, 3)
	names := randomNames(w, 600)
	put(t, w.Peers[0], "v", names...)
	remove(t, w.Peers[0], names[:100]...)
	settle(t, w)
	for _, p := range w.Peers {
		p.Disk.Reads = 0
	}
	rows, err := list(w.Peers[1], query.Query{})
	reads := 0
	for _, p := range w.Peers {
		reads += p.Disk.Reads
	}
	if err != nil || len(rows) != 500 || reads < len(rows) || reads > len(names) {
		t.Errorf("%d rows took %d reads: %v", len(rows), reads, err)
	}
}
