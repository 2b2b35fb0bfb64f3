package bench

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// hotSection has a client read the same few names from six daemons.
func hotSection(t *testing.T, r *report) {
	const hosts, hotNames, warmUp = 6, 200, 45 * time.Second
	names := slices.Sorted(slices.Values(realNames(t, *nameCount/5)))
	figures := r.table("The busiest of %d daemons over the mean, with %s names", hosts, count(len(names)))
	eachSystem(t, []system{bucketed}, func(ctx context.Context, t *testing.T, s system) {
		peers := testnet.Cluster(t, hosts, s.daemonFlags...)
		importScattered(ctx, t, peers, names)
		awaitQuiet(peers)
		api, hot := endpointOf(testnet.Daemon(t, "--client", "--join", peers[0].Contact())), names[len(names)/2:][:hotNames]
		skew := func(read func(context.Context) error) float64 {
			served := make([]float64, hosts)
			addServed := func(sign float64) (sum float64) {
				for i, p := range peers {
					served[i] += sign * metric(ctx, t, p, "skipgraph_served_requests_total")
					sum += served[i]
				}
				return sum
			}
			addServed(-1)
			repeat(t, ctx, 4, read)
			mean := addServed(+1) / hosts
			return slices.Max(served) / mean
		}
		page := func(ctx context.Context) error { return listOverHTTP(ctx, api, hot[:20]) }
		figures.set("One page of 20, again and again", s.title, atMost(skew(page), 2.3, "×"))
		get := func(ctx context.Context) error { name := anyOf(hot); return getOverHTTP(ctx, api, name, textOf(name)) }
		for began := time.Now(); time.Since(began) < warmUp; {
			repeat(t, ctx, 1, get)
		}
		figures.set("Gets of 200 neighbouring names, after 45 s", s.title, atMost(skew(get), 1.6, "×"))
	})
}

// deletesSection measures what deleted records still cost, on two networks that wait side by side.
func deletesSection(t *testing.T, r *report) {
	const hosts, values, wait = 3, 3200, 2 * time.Minute
	names := slices.Sorted(slices.Values(realNames(t, *nameCount)))
	figures := r.table("Two minutes after deletes, on %d daemons", hosts)
	eachSystem(t, []system{bucketed}, func(ctx context.Context, t *testing.T, s system) {
		small, large := testnet.Cluster(t, hosts, s.daemonFlags...), testnet.Cluster(t, hosts, s.daemonFlags...)
		importScattered(ctx, t, small[:1], names, "--prefix", importPrefix)
		live := endpointOf(small[0])
		must(t, putOverHTTP(ctx, live, "~last"))
		must(t, runUntil(ctx, small[0], io.Discard, "delete", "--prefix", importPrefix, "--timeout", "10m"))

		var table bytes.Buffer
		table.WriteString("name\tvalue\n")
		for i, noise := 0, make([]byte, 45<<10); i < values; i++ {
			rand.Read(noise)
			fmt.Fprintf(&table, "%s%d\t%s\n", importPrefix, i, base64.StdEncoding.EncodeToString(noise))
		}
		must(t, large[0].Pipe(table.String(), "import", "-", "--format", "tsv", "--timeout", "10m").Err())
		awaitQuiet(large)
		full := tableBytes(t, large)
		must(t, runUntil(ctx, large[0], io.Discard, "delete", "--prefix", importPrefix, "--timeout", "10m"))
		time.Sleep(wait)
		figures.set(fmt.Sprintf("Tables on disk, over the %s MB before", figure(full/1e6)), s.title, atMost(tableBytes(t, large)/full, 0.1, ""))

		client := testnet.Daemon(t, "--client", "--join", small[0].Contact())
		api := endpointOf(client)
		cpuEach := func(read func(context.Context) error) float64 {
			must(t, read(ctx)) // which fills the cache
			before := cpuSeconds(ctx, t, append(small, client))
			calls := repeat(t, ctx, 1, read)
			return (cpuSeconds(ctx, t, append(small, client)) - before) / float64(calls)
		}
		get := cpuEach(func(ctx context.Context) error { return getOverHTTP(ctx, api, "~last", textOf("~last")) })
		first := cpuEach(func(ctx context.Context) error {
			answer, err := fetchHTTP(ctx, http.MethodGet, api.url+"/v1/records?limit=1", api.token, "")
			if err == nil && !bytes.Contains(answer, []byte(`"~last"`)) {
				err = fmt.Errorf("the first name is %s", answer)
			}
			return err
		})
		figures.set(fmt.Sprintf("CPU for the first name behind %s deleted ones, in gets", count(len(names))), s.title, atMost(first/get, 5, ""))
	})
}

func tableBytes(t *testing.T, peers []*testnet.Peer) (size float64) {
	for _, p := range peers {
		tables, err := filepath.Glob(filepath.Join(p.Dir, "*", "*.sst"))
		must(t, err)
		for _, table := range tables {
			if info, err := os.Stat(table); err == nil { // or a compaction has just removed it
				size += float64(info.Size())
			}
		}
	}
	return size
}

func cpuSeconds(ctx context.Context, t *testing.T, peers []*testnet.Peer) (sum float64) {
	for _, p := range peers {
		sum += metric(ctx, t, p, "process_cpu_seconds_total")
	}
	return sum
}

// metric returns the first sample of one of a daemon's metrics.
func metric(ctx context.Context, t *testing.T, p *testnet.Peer, name string) (value float64) {
	text, err := fetchHTTP(ctx, http.MethodGet, p.Status().API+"/metrics", p.Token(), "")
	must(t, err)
	_, rest, _ := strings.Cut(string(text), "\n"+name)
	_, rest, _ = strings.Cut(rest, " ")
	_, err = fmt.Sscan(rest, &value)
	must(t, err)
	return value
}
