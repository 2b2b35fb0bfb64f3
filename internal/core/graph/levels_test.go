package graph

import (
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// The example of docs/protocol.md, worked out from that page with another program.
func TestMembershipVectorIsAsDocumented(t *testing.T) {
	if got := Vector("photos", ring.PeerOf("peer-p")); got != 0x0f2176cd38231afc {
		t.Errorf("got %016x", got)
	}
}
