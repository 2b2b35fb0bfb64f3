package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// stallsSection stops and restarts real daemons, and sets what that costs against what
// building the index did.
func stallsSection(t *testing.T, r *report) {
	const daemons = 8
	names := realNames(t, 2**nameCount/5)
	figures := r.table("Stalls and a restart among %d daemons, with %s scattered names", daemons, count(len(names)))
	eachSystem(t, placements, func(ctx context.Context, t *testing.T, s system) {
		peers := testnet.Cluster(t, daemons, s.daemonFlags...)
		importing := trafficOf(t, peers, func() { importScattered(ctx, t, peers, names) })
		figures.set("The import's traffic, MB", s.title, figure(importing/1e6))

		before := deaths(peers)
		paused := trafficOf(t, peers, func() { suspend(peers, 15*time.Second) })
		figures.set("All stop for 15 s: peers declared dead", s.title, atMost(float64(deaths(peers)-before), 0, ""))
		figures.set("Their traffic until all is quiet, over the import's", s.title, atMost(paused/importing, 0.1, "×"))

		restarting := trafficOfRestart(t, peers, peers[3])
		figures.set("One restarts cleanly: traffic, MB", s.title, figure(restarting/1e6))
		figures.set("That, over its share of the import's", s.title, atMost(restarting/(importing/daemons), 1.5, "×"))

		suspend(peers[:daemons/2], 25*time.Second)
		var whole, partial, short int
		for began := time.Now(); time.Since(began) < 30*time.Second; {
			switch result := peers[(whole+partial+short)%daemons].Run("list", "--names-only"); {
			case result.Err() != nil:
				partial++
			case len(result.Lines()) == len(names):
				whole++
			default:
				short++
			}
		}
		figures.set("Half stop for 25 s: listings in the next 30 s that are whole, and that say they are not", s.title, count(whole)+" and "+count(partial))
		figures.set("Listings that are short, and do not say so", s.title, atMost(float64(short), 0, ""))
	})
}

// frozenSection times calls at one daemon while another is stopped. The calls begin at
// a steady pace, so that a slow one does not hold back the next.
func frozenSection(t *testing.T, r *report) {
	const daemons, calls, slow = 10, 400, 1500 * time.Millisecond
	figures := r.table("Calls in the 20 s after one of %d daemons freezes", daemons)
	eachSystem(t, placements, func(ctx context.Context, t *testing.T, s system) {
		peers := testnet.Cluster(t, daemons, s.daemonFlags...)
		caller, frozen, names := peers[0], peers[daemons-1], realNames(t, *nameCount/10)
		shares := importScattered(ctx, t, peers, names)
		prefix := prefixAvoiding(ctx, t, caller, frozen)
		awaitQuiet(peers)
		api, elsewhere := endpointOf(caller), slices.Concat(shares[1:daemons-1]...)
		cacheDirectories(ctx, t, caller)
		put := func(name string) error { return putOverHTTP(ctx, api, name) }
		kinds := []struct {
			title string
			call  func(i int) error
			took  [calls]time.Duration
		}{
			{title: "Gets", call: func(int) error { name := anyOf(elsewhere); return getOverHTTP(ctx, api, name, textOf(name)) }},
			{title: "Updates", call: func(int) error { return put(anyOf(shares[0])) }},
			{title: "Puts", call: func(i int) error { return put(fmt.Sprint(prefix, i)) }},
		}

		frozen.Process.Suspend()
		defer frozen.Process.Resume()
		var running sync.WaitGroup
		for i := range calls {
			for k := range kinds {
				running.Go(func() {
					began := time.Now()
					if err := kinds[k].call(i); err != nil {
						t.Error(err)
					}
					kinds[k].took[i] = time.Since(began)
				})
			}
			time.Sleep(20 * time.Second / calls)
		}
		running.Wait()
		for _, kind := range kinds {
			took := slices.Sorted(slices.Values(kind.took[:]))
			quick, _ := slices.BinarySearch(took, slow)
			figures.set(kind.title+": median and 99th percentile, ms", s.title, figure(1000*median(took).Seconds())+" and "+figure(1000*took[calls*99/100].Seconds()))
			figures.set(kind.title+" that take over 1.5 s", s.title, atMost(100*float64(calls-quick)/calls, 2.5, "%"))
		}
	})
}

// prefixAvoiding publishes a name that has no node at a peer, which so does not own the
// interval after it. A put there would have to wait for that peer.
func prefixAvoiding(ctx context.Context, t *testing.T, caller, avoided *testnet.Peer) string {
	for i := 0; ; i++ {
		prefix := fmt.Sprintf("own%d/", i)
		caller.Must("put", prefix)
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, caller.Status().API+"/v1/graph?prefix="+prefix, nil)
		must(t, err)
		request.Header.Set("Authorization", "Bearer "+caller.Token())
		response, err := http.DefaultClient.Do(request)
		must(t, err)
		var graph struct{ Nodes []struct{ Host string } }
		must(t, errors.Join(json.NewDecoder(response.Body).Decode(&graph), response.Body.Close()))
		if !slices.Contains(graph.Nodes, struct{ Host string }{avoided.Status().ID}) {
			return prefix
		}
	}
}

// importScattered has all daemons import their shares at once, and returns those.
func importScattered(ctx context.Context, t *testing.T, peers []*testnet.Peer, names []string, flags ...string) [][]string {
	shares, dir := scatter(names, len(peers)), t.TempDir()
	must(t, each(ctx, len(peers), len(peers), func(ctx context.Context, i int) error {
		input := filepath.Join(dir, fmt.Sprint(i, ".tsv"))
		return errors.Join(os.WriteFile(input, tableOf(shares[i]), 0o600), runUntil(ctx, peers[i], io.Discard, append([]string{"import", input}, flags...)...))
	}))
	return shares
}

func suspend(peers []*testnet.Peer, d time.Duration) {
	for _, p := range peers {
		p.Process.Suspend()
		defer p.Process.Resume()
	}
	time.Sleep(d)
}

// deaths counts the verdicts in the daemons' logs.
func deaths(peers []*testnet.Peer) (n int) {
	for _, p := range peers {
		n += strings.Count(p.Process.Stderr(), "peer declared dead")
	}
	return n
}

// trafficOf returns the bytes that all daemons send from the start of an event until
// they are quiet again.
func trafficOf(t *testing.T, peers []*testnet.Peer, event func()) float64 {
	before := sentBy(peers)
	began := time.Now()
	event()
	sent := awaitQuiet(peers) - before
	t.Logf("quiet after %.0f s", time.Since(began).Seconds())
	return sent
}

// awaitQuiet waits for a spell with little more traffic than probes make, which is longer
// than repairs are put off. It returns all that the daemons have sent.
func awaitQuiet(peers []*testnet.Peer) float64 {
	const spell, idleBytesEach = 25 * time.Second, 200_000
	for before := sentBy(peers); ; {
		time.Sleep(spell)
		sent := sentBy(peers)
		if sent-before < float64(idleBytesEach*len(peers)) {
			return sent
		}
		before = sent
	}
}

func sentBy(peers []*testnet.Peer) (sent float64) {
	for _, p := range peers {
		sent += float64(p.WaitStatus(func(s testnet.Status) bool { return s.Ready }).BytesSent)
	}
	return sent
}
