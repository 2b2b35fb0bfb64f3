package bench

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
	"github.com/skipgraph/skipgraph/protocol"
)

// trafficSection counts the bytes that real daemons send, until they are quiet again.
func trafficSection(t *testing.T, r *report) {
	figures := r.table("Traffic of real daemons")
	eachSystem(t, []system{bucketed}, func(ctx context.Context, t *testing.T, s system) {
		t.Run("restart", func(t *testing.T) {
			const daemons = 12
			names, peers := realNames(t, 3**nameCount/2), testnet.Cluster(t, daemons, s.daemonFlags...)
			trafficOf(t, peers, func() { importScattered(ctx, t, peers, names) })
			row := fmt.Sprintf("A restart, with %d daemons and %s names", daemons, count(len(names)))
			figures.set(row, s.title, atMost(trafficOfRestart(t, peers, peers[3])/1e6, 3, " MB"))
		})
		t.Run("crossings", func(t *testing.T) {
			figures.set("Crossings of a 64 KiB value, from a client to three hosts", s.title, atMost(crossings(ctx, t, s), 3.5, ""))
		})
	})
}

func trafficOfRestart(t *testing.T, peers []*testnet.Peer, restarted *testnet.Peer) float64 {
	forgotten := float64(restarted.Status().BytesSent) // its count begins again
	return forgotten + trafficOf(t, peers, func() {
		restarted.Process.Stop()
		restarted.Start()
	})
}

// crossings appends the largest values in batches, and returns the traffic over their size.
func crossings(ctx context.Context, t *testing.T, s system) float64 {
	const batches, batchSize = 20, 32
	peers := testnet.Cluster(t, replicas, s.daemonFlags...)
	writer := testnet.Daemon(t, "--client", "--join", peers[0].Contact())
	input, value := filepath.Join(t.TempDir(), "batch.tsv"), strings.Repeat("v", protocol.MaxValue)
	traffic := trafficOf(t, append(peers, writer), func() {
		for batch := range batches {
			table := []byte("name\tvalue\n")
			for i := range batchSize {
				table = fmt.Appendf(table, "log/%06d\t%s\n", batch*batchSize+i, value)
			}
			must(t, os.WriteFile(input, table, 0o600))
			must(t, runUntil(ctx, writer, io.Discard, "import", input))
		}
	})
	if stored := cacheDirectories(ctx, t, writer); stored != batches*batchSize {
		t.Fatalf("%d of %d values are stored", stored, batches*batchSize)
	}
	return traffic / (batches * batchSize * protocol.MaxValue)
}
