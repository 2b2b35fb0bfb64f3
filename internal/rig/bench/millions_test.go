package bench

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// millionsSection fills five daemons on disk. Its names are made as they are needed,
// since the list alone would take more memory than a daemon may.
func millionsSection(t *testing.T, r *report) {
	const daemons, limit = 5, 3 * time.Hour
	size := 100 * *nameCount
	paths, err := sourcePaths()
	must(t, err)
	nameOf := func(i int) string { return nthName(paths, i) }
	figures := r.table("%d daemons import %s names to disk", daemons, count(size))
	eachSystem(t, []system{bucketed}, func(_ context.Context, t *testing.T, s system) {
		ctx, cancel := context.WithTimeout(t.Context(), limit)
		defer cancel()
		peers := testnet.Cluster(t, daemons, s.daemonFlags...)
		few := grow(ctx, t, peers, nameOf, 0, size/10)
		all := grow(ctx, t, peers, nameOf, size/10, size)
		set := func(row, text string) { figures.set(row, s.title, text) }

		whole := few.importing + all.importing
		set("Import", atMost(whole.Minutes(), 45, " min"))
		set("Seconds for the first tenth, and for all", figure(few.importing.Seconds())+" and "+figure(whole.Seconds()))
		set("Time for ten times the names", atMost(whole.Seconds()/few.importing.Seconds(), 11, "×"))
		set("Median get at a tenth and at the end, ms", figure(1000*few.get.Seconds())+" and "+figure(1000*all.get.Seconds()))
		set("Time for a get", atMost(all.get.Seconds()/few.get.Seconds(), 1.3, "×"))
		set("Live heap for each name after the first tenth, over all daemons", atMost((all.heap-few.heap)/float64(size-size/10), 100, " bytes"))
		var peaks, loads []float64
		var texts []string
		for _, p := range peers {
			peak := megabytes(t, p, "VmHWM")
			peaks, loads, texts = append(peaks, peak), append(loads, float64(p.Status().Hosted)), append(texts, figure(peak))
		}
		set("Peak memory of each daemon, MB", strings.Join(texts, ", "))
		set("The largest", atMost(slices.Max(peaks), 500, " MB"))
		set("The busiest daemon over the mean", atMost(slices.Max(loads)/(float64(replicas*size)/daemons), 1.3, "×"))

		restarted := peers[daemons-1]
		restarted.Process.Stop()
		began := time.Now()
		api, name := endpointOf(restarted.Start()), nameOf(size-1)
		await(t, "the restarted daemon to answer", func() bool { return getOverHTTP(ctx, api, name, textOf(name)) == nil })
		set("A restarted daemon is ready, and answers", atMost(time.Since(began).Seconds(), 10, " s"))
	})
}

// stage is what an import took, and how the daemons fared after it.
type stage struct {
	importing, get time.Duration
	heap           float64
}

// grow has each daemon import an equal run of the names numbered from first up to end.
func grow(ctx context.Context, t *testing.T, peers []*testnet.Peer, nameOf func(int) string, first, end int) (s stage) {
	cut := func(i int) int { return first + (end-first)*i/len(peers) }
	s.importing = timed(t, func() error {
		return each(ctx, len(peers), len(peers), func(ctx context.Context, i int) error {
			return importNumbered(ctx, peers[i], nameOf, cut(i), cut(i+1))
		})
	})
	t.Logf("%s names after another %.0f s", count(end), s.importing.Seconds())
	// This does not wait for quiet: the upkeep of so many buckets may never fall below the mark.
	for _, p := range peers {
		p.WaitStatus(func(s testnet.Status) bool { return s.Ready })
	}
	if counted := cacheDirectories(ctx, t, peers[0]); counted != end {
		t.Errorf("counted %d names, want %d", counted, end)
	}
	api := endpointOf(peers[0])
	var took []time.Duration
	repeat(t, ctx, 1, func(ctx context.Context) error {
		name, began := nameOf(rand.IntN(end)), time.Now()
		err := getOverHTTP(ctx, api, name, textOf(name))
		took = append(took, time.Since(began))
		return err
	})
	s.get = median(took)
	for _, p := range peers {
		s.heap += daemonHeap(ctx, t, p)
	}
	return s
}

func importNumbered(ctx context.Context, p *testnet.Peer, nameOf func(int) string, first, end int) error {
	out, in := io.Pipe()
	defer func() { _ = out.Close() }() // which ends the writer, if the import has failed
	go func() {
		table := bufio.NewWriter(in)
		_, err := table.Write(tableOf(nil))
		for i := first; i < end && err == nil; i++ {
			name := nameOf(i)
			_, err = fmt.Fprintf(table, "%s\t%s\n", name, textOf(name))
		}
		in.CloseWithError(table.Flush())
	}()
	cmd := p.Command("import", "--format", "tsv", "-")
	cmd.Stdin = out
	return runCommand(ctx, cmd)
}

// daemonHeap is the live heap at the last collection, which set the next one's goal to twice that.
func daemonHeap(ctx context.Context, t *testing.T, p *testnet.Peer) float64 {
	return metric(ctx, t, p, "go_memstats_next_gc_bytes") / 2
}
