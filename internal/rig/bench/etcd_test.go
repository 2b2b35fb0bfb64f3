package bench

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

const etcdMembers = 3

// diskRates are operations a second, as the driver in ./etcd prints them.
type diskRates struct{ Bulk, Put, Get, Range float64 }

// etcdSection sets three daemons beside three etcd members, all syncing to one disk.
func etcdSection(t *testing.T, r *report) {
	program := filepath.Join(t.TempDir(), "etcd")
	if out, err := exec.Command("go", "build", "-C", "etcd", "-o", program, ".").CombinedOutput(); err != nil {
		t.Fatalf("building etcd: %v\n%s", err, out)
	}
	version, err := exec.Command(program, "member", "--version").Output()
	must(t, err)
	version, _, _ = bytes.Cut(version, []byte("\n"))
	size := *nameCount / 2
	names, later := holdOut(realNames(t, size+size/5), size/5)
	figures := r.table("Three daemons beside three etcd members, on disk, with %s names (%s)", count(size), version)
	shares := r.table("As a share of etcd's rate")
	eachRound(t, func(t *testing.T) {
		var theirs diskRates
		if !t.Run("etcd", func(t *testing.T) { theirs = measureEtcd(t, program, names, later) }) {
			return
		}
		theirs.fill(figures, "etcd")
		eachSystem(t, []system{bucketed}, func(ctx context.Context, t *testing.T, s system) {
			ours := measureDaemons(ctx, t, s, names, later)
			ours.fill(figures, s.title)
			set := func(row string, share, target float64) { shares.sample(row, s.title, share, reaching(target, "")) }
			set("Bulk", ours.Bulk/theirs.Bulk, 0.6)
			set("Single puts", ours.Put/theirs.Put, 0.7)
			set("Gets", ours.Get/theirs.Get, 0.7)
			set("Range of 1,000", ours.Range/theirs.Range, 1.5)
		})
	})
}

func (r diskRates) fill(t *table, column string) {
	t.sample("Bulk, names a second", column, r.Bulk, figure)
	t.sample(fmt.Sprintf("Single puts a second, %d callers", callers), column, r.Put, figure)
	t.sample(fmt.Sprintf("Gets a second, %d callers", callers), column, r.Get, figure)
	t.sample("Range of 1,000, one caller, ms", column, 1000/r.Range, figure)
}

// measureDaemons spreads its calls over the daemons, as etcd's client does over the members.
func measureDaemons(ctx context.Context, t *testing.T, s system, names, later []string) (r diskRates) {
	peers := testnet.Cluster(t, etcdMembers, s.daemonFlags...)
	var apis []endpoint
	for _, p := range peers {
		apis = append(apis, endpointOf(p))
	}
	input := filepath.Join(t.TempDir(), "names.tsv")
	must(t, os.WriteFile(input, tableOf(names), 0o600))
	r.Bulk = float64(len(names)) / timed(t, func() error { return runUntil(ctx, peers[0], io.Discard, "import", input) }).Seconds()
	awaitQuiet(peers)
	cacheDirectories(ctx, t, peers...)

	rate := func(atOnce int, read func(ctx context.Context, api endpoint) error) float64 {
		began := time.Now()
		calls := repeat(t, ctx, atOnce, func(ctx context.Context) error { return read(ctx, anyOf(apis)) })
		return float64(calls) / time.Since(began).Seconds()
	}
	r.Get = rate(callers, func(ctx context.Context, api endpoint) error { return listOverHTTP(ctx, api, anyRun(names, 1)) })
	r.Range = rate(1, func(ctx context.Context, api endpoint) error { return listOverHTTP(ctx, api, anyRun(names, rangeSize)) })
	r.Put = float64(len(later)) / timed(t, func() error {
		return each(ctx, len(later), callers, func(ctx context.Context, i int) error {
			to := rand.IntN(len(peers))
			return putOverHTTP(ctx, apis[to], later[i])
		})
	}).Seconds()
	return r
}

func measureEtcd(t *testing.T, program string, names, later []string) (r diskRates) {
	job, err := json.Marshal(map[string]any{
		"Endpoints": startEtcd(t, program), "Bulk": recordsOf(names), "Single": recordsOf(later),
		"Callers": callers, "RangeSize": rangeSize, "Phase": *phaseLength,
	})
	must(t, err)
	cmd := exec.CommandContext(t.Context(), program)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(job), t.Output()
	out, err := cmd.Output()
	must(t, err)
	must(t, json.Unmarshal(out, &r))
	return r
}

func recordsOf(names []string) []textRecord {
	records := make([]textRecord, len(names))
	for i, name := range names {
		records[i] = textRecord{name, textOf(name)}
	}
	return records
}

// startEtcd runs a cluster on loopback until the test ends, and returns its client URLs.
func startEtcd(t *testing.T, program string) []string {
	urls := freeURLs(t, 2*etcdMembers)
	clients, peers := urls[:etcdMembers], urls[etcdMembers:]
	var cluster []string
	for i, url := range peers {
		cluster = append(cluster, fmt.Sprintf("m%d=%s", i, url))
	}
	var members []*testnet.Process
	for i := range etcdMembers {
		members = append(members, testnet.Start(t, exec.Command(program, "member",
			"--name", fmt.Sprint("m", i), "--data-dir", filepath.Join(t.TempDir(), "data"),
			"--listen-client-urls", clients[i], "--advertise-client-urls", clients[i],
			"--listen-peer-urls", peers[i], "--initial-advertise-peer-urls", peers[i],
			"--initial-cluster", strings.Join(cluster, ","),
		)))
	}
	for i, member := range members {
		testnet.Eventually(t, testnet.Patience, func() error {
			if !member.Running() {
				t.Fatalf("etcd has ended: %v", member.Wait().Err())
			}
			_, err := fetchHTTP(t.Context(), http.MethodGet, clients[i]+"/health", "", "")
			return err
		})
	}
	return clients
}

func freeURLs(t *testing.T, n int) (urls []string) {
	for range n {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		defer func() { must(t, listener.Close()) }() // at the end, so that the ports differ
		urls = append(urls, "http://"+listener.Addr().String())
	}
	return urls
}
