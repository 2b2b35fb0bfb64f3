package sim

import (
	"fmt"
	"strings"
	"testing"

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
