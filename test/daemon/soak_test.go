package daemon_test

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

var (
	soakDuration = flag.Duration("soak", 0, "run TestSoak for this long")
	soakDaemons  = flag.Int("soak.daemons", 20, "daemons in the soak, at least 6")
	soakOwner    = flag.Bool("soak.owner", false, "soak a network with owner placement, in place of one with small buckets")
)

const (
	soakNames    = 200 // a daemon; writes reuse them, so a level load is a level state
	soakPause    = 250 * time.Millisecond
	longestDown  = 40 * time.Second // some return before they are declared dead, some after
	sampleEvery  = 5 * time.Second
	allowedDrift = 1.25
)

// soak is daemons that write and read without pause, while all but a few
// witnesses are killed and restarted at random.
type soak struct {
	*testing.T
	peers     []*testnet.Peer
	witnesses []*testnet.Peer // the first peers
	models    []*model

	kills, reads, partial atomic.Int64
}

// TestSoak is run by hand:
//
//	go test ./test/daemon -run TestSoak -v -timeout 0 -soak 20m -soak.daemons 20
func TestSoak(t *testing.T) {
	if *soakDuration == 0 {
		t.Skip("give -soak a duration to run it")
	}
	n := *soakDaemons
	if n < 6 {
		t.Fatal("the soak needs at least 6 daemons")
	}
	// Some return before they are replaced, and some after.
	founding := append(smallBuckets, "--rebalance-after=10s")
	if *soakOwner {
		founding = []string{"--owner"}
	}
	s := &soak{T: t, peers: testnet.Cluster(t, n, founding...)}
	s.witnesses = s.peers[:max(2, n/4)]
	for i := range s.peers {
		s.models = append(s.models, newModel(share(numbered(soakNames*n), n, i)))
	}

	ctx, stop := context.WithTimeout(t.Context(), *soakDuration)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop()
	for i := range s.peers {
		workers.Go(func() { s.work(ctx, i) })
	}
	gauges := s.gauges()
	workers.Go(func() { s.sample(ctx, gauges) })
	s.killAtRandom(ctx)
	workers.Wait()

	s.auditAll()
	for _, g := range gauges {
		s.demandLevel(g)
	}
}

// pause reports whether the soak goes on afterwards.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// killAtRandom has at most two peers down at once, which the graph promises to bear. Some
// buckets then have no quorum until one returns: their reads are partial, and their writes pending.
func (s *soak) killAtRandom(ctx context.Context) {
	mortal := slices.Clone(s.peers[len(s.witnesses):])
	for pause(ctx, 5*time.Second+rand.N(10*time.Second)) && !s.Failed() {
		rand.Shuffle(len(mortal), func(i, j int) { mortal[i], mortal[j] = mortal[j], mortal[i] })
		victims := mortal[:1+rand.IntN(2)]
		for _, p := range victims {
			p.Process.Kill()
			s.kills.Add(1)
		}
		for _, p := range victims {
			pause(ctx, rand.N(longestDown)/time.Duration(1+rand.IntN(4)))
			p.Launch().Status()
		}
		for _, p := range victims {
			p.WaitStatus(func(s testnet.Status) bool { return s.Ready })
		}
	}
}

func (s *soak) work(ctx context.Context, i int) {
	for pause(ctx, rand.N(2*soakPause)) {
		client, err := connect(ctx, s.peers[i])
		if err != nil {
			continue // it is down
		}
		name, err := s.models[i].write(ctx, client)
		client.Close()
		if err == nil && i < len(s.witnesses) {
			if err := s.readBack(ctx, s.models[i], name); err != nil {
				s.Errorf("%s: after a write by peer %d: %v", time.Now().Format(time.TimeOnly), i, err)
			}
		}
	}
}

// readBack lists a page at some witness. Unless that says that it is partial,
// it must be in order and show the write.
func (s *soak) readBack(ctx context.Context, l *model, name string) error {
	client, err := connect(ctx, s.witnesses[rand.IntN(len(s.witnesses))])
	if err != nil {
		return err
	}
	defer client.Close()
	value, last := absent, ""
	_, err = client.List(ctx, query.Query{Window: query.GTE(name), Limit: 50}, func(r row.Row) error {
		if r.Name <= last {
			return fmt.Errorf("%s follows %s", r.Name, last)
		}
		if last = r.Name; r.Name == name {
			value = string(r.Value)
		}
		return nil
	})
	s.reads.Add(1)
	if _, partial := errors.AsType[*api.PartialError](err); partial || ctx.Err() != nil {
		s.partial.Add(1)
		return nil
	}
	return cmp.Or(err, l.allows(name, value))
}

func (s *soak) auditAll() {
	for _, p := range s.peers {
		p.WaitStatus(func(status testnet.Status) bool { return status.Outbox == 0 && status.Degraded == 0 })
	}
	records := 0
	testnet.Eventually(s, testnet.Patience, func() error {
		for i, p := range s.peers {
			listed, err := values(s.T, p)
			if err := cmp.Or(err, audit(listed, s.models...)); err != nil {
				return fmt.Errorf("peer %d: %w", i, err)
			}
			records = len(listed)
		}
		result := s.peers[0].Run("check")
		if result.Code != 0 {
			return fmt.Errorf("check: %w\n%.2000s", result.Err(), result.Stdout)
		}
		return nil
	})
	acknowledged := 0
	for _, l := range s.models {
		acknowledged += l.acknowledged
	}
	s.Logf("%d daemons list the right %d records, and check passes, after %d kills, %d acknowledged writes and %d reads (%d partial)",
		len(s.peers), records, s.kills.Load(), acknowledged, s.reads.Load(), s.partial.Load())
}

// gauge is one metric of one witness, over time.
type gauge struct {
	witness    int
	api, token string
	name       string
	slack      float64 // growth that is noise, whatever the proportion
	samples    []float64
}

func (s *soak) gauges() (gauges []*gauge) {
	for i, p := range s.witnesses {
		api, token := p.Status().API, p.Token()
		gauges = append(gauges,
			&gauge{witness: i, api: api, token: token, name: "go_goroutines", slack: 20},
			&gauge{witness: i, api: api, token: token, name: "process_resident_memory_bytes", slack: 8 << 20})
	}
	return gauges
}

func (s *soak) sample(ctx context.Context, gauges []*gauge) {
	for pause(ctx, min(sampleEvery, *soakDuration/16)) {
		for _, g := range gauges {
			value, err := metric(g.api, g.token, g.name)
			if err != nil || value == 0 {
				s.Errorf("witness %d has no %s: %v", g.witness, g.name, err)
			}
			g.samples = append(g.samples, value)
		}
	}
}

// demandLevel compares the last quarter with the second. The first is warming up.
func (s *soak) demandLevel(g *gauge) {
	var medians [4]float64
	for q := range medians {
		quarter := slices.Sorted(slices.Values(g.samples[q*len(g.samples)/4 : (q+1)*len(g.samples)/4]))
		medians[q] = quarter[len(quarter)/2]
	}
	s.Logf("witness %d, median %s by quarter: %.0f", g.witness, g.name, medians)
	if medians[3] > medians[1]*allowedDrift+g.slack {
		s.Errorf("witness %d: %s is not level", g.witness, g.name)
	}
}
