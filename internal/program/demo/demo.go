// Package demo is a tour of the index on real peers in one process. It checks
// each answer against the input, and fails if one is wrong.
package demo

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/importer"
	"github.com/skipgraph/skipgraph/overlay"
)

// The bounds of a demo. One peer is crashed, and another has to tell of it.
const (
	MinPeers = 2
	MaxPeers = 128
	maxPaths = 100_000
)

// Config says what to show, and to whom.
type Config struct {
	Folder  string
	Peers   int
	Owner   bool          // owner placement, in place of hybrid
	Serve   bool          // keep the peers up until the context ends
	Timeout time.Duration // without progress
	Version string

	Show func(Step)
	Note func(string)
}

// Step is one stop of the tour. Its text is safe to print.
type Step struct {
	Title string   `json:"title"`
	Lines []string `json:"lines,omitempty"`
	Cost  *Cost    `json:"cost,omitempty"`
	URL   string   `json:"url,omitempty"`
}

// Cost is what a query took.
type Cost struct {
	Hops         int     `json:"hops"`
	RoundTrips   int     `json:"round_trips"`
	Requests     int     `json:"requests"`
	Milliseconds float64 `json:"ms"`
}

func (c *Cost) String() string {
	return fmt.Sprintf("%s, %s, %s, %.1f ms",
		count(c.Hops, "hop"), count(c.RoundTrips, "round trip"), count(c.Requests, "request"), c.Milliseconds)
}

func count(n int, noun string) string {
	return humanize.Comma(int64(n)) + " " + english.PluralWord(n, noun, "")
}

type tour struct {
	Config
	cluster *cluster
	entries []overlay.Entry // in order of name; peer i publishes every Peers-th, from the i-th
	crashed time.Time
}

// bucketSize is small enough for a small folder to spread over all peers, or 0 under owner placement.
func (t *tour) bucketSize() int {
	const bucketsPerPeer, least = 4, 8
	if t.Owner {
		return 0
	}
	return min(max(len(t.entries)/(bucketsPerPeer*t.Peers), least), overlay.DefaultBucketSize)
}

// Run shows the tour.
func Run(ctx context.Context, cfg Config) (err error) {
	t := &tour{Config: cfg, cluster: newCluster()}
	if t.entries, err = readPaths(cfg.Folder, cfg.Note); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, t.cluster.close()) }()
	starting, cancel := context.WithTimeout(ctx, cfg.Timeout)
	defer cancel()
	if err := t.start(starting); err != nil {
		return err
	}
	steps := []func(context.Context) error{t.publish, t.query, t.check, t.crash, t.heal, t.recheck}
	if cfg.Serve {
		steps = append(steps, t.revive)
	}
	for _, step := range steps {
		if err := t.patiently(ctx, step); err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
	}
	if cfg.Serve {
		return t.serve(ctx)
	}
	return nil
}

// patiently runs a step for as long as the peers keep linking records.
func (t *tour) patiently(ctx context.Context, step func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	done := make(chan error)
	go func() { done <- step(ctx) }()
	for most := t.cluster.linked(); ; {
		select {
		case err := <-done:
			if err != nil && ctx.Err() != nil && !errors.Is(err, context.Cause(ctx)) {
				return fmt.Errorf("%w: %w", context.Cause(ctx), err)
			}
			return err
		case <-time.After(t.Timeout):
			now := t.cluster.linked()
			if now <= most {
				cancel(fmt.Errorf("no progress in %v; on a busy machine, allow a longer --timeout", t.Timeout))
			}
			most = max(most, now)
		}
	}
}

// readPaths makes do with as much of the folder as can be read.
func readPaths(folder string, note func(string)) ([]overlay.Entry, error) {
	var entries []overlay.Entry
	for r, err := range importer.FromFolder(folder, importer.Input{}) {
		if err != nil && len(entries) == 0 {
			return nil, err
		}
		if err == nil && len(entries) == maxPaths {
			err = errors.New("that is enough for a demo")
		}
		if err != nil {
			note(fmt.Sprintf("taking only the first %s: %v", count(len(entries), "path"), err))
			break
		}
		if !strings.HasPrefix(r.Name, ".git/") {
			entries = append(entries, overlay.Entry{Name: r.Name, Value: r.Value})
		}
	}
	if len(entries) == 0 {
		return nil, fmt.Errorf("there are no files in %s; name a folder that has some: skipgraph demo FOLDER", folder)
	}
	slices.SortFunc(entries, func(a, b overlay.Entry) int { return strings.Compare(a.Name, b.Name) })
	return entries, nil
}

func (t *tour) serve(ctx context.Context) error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	asker, token := t.cluster.peers[0], rand.Text()
	server := api.Serve(listener, api.Config{
		Node: asker, Metrics: t.cluster.metrics, Version: t.Version, Token: token,
		Host: func() api.HostStatus { return api.HostStatus{Addrs: []string{asker.addr()}, Reachability: "unknown"} },
	})
	t.Show(Step{Title: "The page is at " + server.URL(), URL: server.URL(), Lines: []string{
		"Query the peers:  skipgraph list --limit 5 --join " + asker.addr(),
		fmt.Sprintf("Publish a name:   curl -X PUT -H 'Authorization: Bearer %s' '%s/v1/records?name=hello' -d world", token, server.URL()),
		"Ctrl-C stops them.",
	}})
	<-ctx.Done()
	return server.Close()
}
