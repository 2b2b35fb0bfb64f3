package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/rig/experiment"
	"github.com/skipgraph/skipgraph/overlay"
)

const (
	paperPeers = 1 << 17
	maxSamples = 1_000_000
	// maxSeed keeps a seed exact as a JSON number.
	maxSeed = 1<<48 - 1
)

// simulation is one experiment, with its defaults and limits.
type simulation struct {
	name, about                string
	run                        func(context.Context, experiment.Config) (experiment.Table, error)
	peers, successors, samples int
	// maxNodes is of all peers together.
	minPeers, maxPeers, maxNodes int
}

var simulations = []simulation{
	{"search", "hops and links, by size and alphabet", experiment.Search, paperPeers, 1, 10_000, 2, 1 << 20, 1 << 20},
	{"costs", "messages and rounds of each operation", experiment.Costs, 1024, 1, 200, 2, 4096, 1 << 17},
	{"failures", "what survives random failures, before any repair", experiment.Failures, paperPeers, 1, 1000, 2, 1 << 20, 1 << 20},
	{"congestion", "load on a peer, by its distance from the target", experiment.Congestion, paperPeers, 1, 10_000, 3, 1 << 20, 1 << 20},
	{"expansion", "peers cut off by aimed failures", experiment.Expansion, paperPeers, 1, 1000, 2, 1 << 20, 1 << 20},
	{"churn", "a seeded run of writes and reads among faults", experiment.Churn, 10, 3, 1, 3, 64, 64},
	{"growth", "cold gets and idle traffic, by number of hosts", experiment.Growth, 1000, 3, 1000, 50, 4096, 4096},
	{"scale", "gets and repair while hosts come and go", experiment.Scale, 1000, 3, 1000, 10, 4096, 4096},
}

func (p *program) simCommand() *cobra.Command {
	var cfg experiment.Config
	var svg string
	var hybrid, verbose bool
	cmd := &cobra.Command{
		Use:   "sim EXPERIMENT",
		Short: "Run an experiment in the simulator",
		Long:  "Runs an experiment on the graph code that the daemon runs, with no network.\nThe seed decides every figure.\n",
		Example: `  skipgraph sim search --peers 4096 --alphabet 2,4,16 --svg search.svg
  skipgraph sim failures --successors 5 --json
  skipgraph sim churn --seed 7 --log`,
		Args: arguments(1, 1),
	}
	for _, s := range simulations {
		cmd.ValidArgs = append(cmd.ValidArgs, s.name)
		cmd.Long += fmt.Sprintf("\n  %-11s %-49s --peers %d --successors %d --samples %d", s.name, s.about, s.peers, s.successors, s.samples)
	}
	flags := cmd.Flags()
	flags.IntVar(&cfg.Peers, "peers", 0, "`number` of peers (default as above)")
	flags.IntVar(&cfg.Nodes, "nodes", 1, "`number` of nodes on each peer, with its anchor; 1 is the paper's graph")
	flags.IntVar(&cfg.Successors, "successors", 0, "`number` of peers linked at each level and side (default as above)")
	flags.IntSliceVar(&cfg.Alphabets, "alphabet", []int{2}, "`size` of the alphabet: 2, 4 or 16; search takes several")
	flags.IntVar(&cfg.Samples, "samples", 0, "`number` of trials for a data point, or of seeds for churn (default as above)")
	flags.Uint64Var(&cfg.Seed, "seed", 1, "the `seed`")
	flags.StringVar(&svg, "svg", "", "also draw the result in this `file`")
	flags.BoolVar(&hybrid, "hybrid", false, "churn: use hybrid placement, in buckets of a few records")
	flags.BoolVar(&hybrid, "buckets", false, "churn: the same as --hybrid")
	flags.BoolVar(&verbose, "log", false, "churn: print each fault and the peers' logs")
	flags.IntSliceVar(&cfg.ReplicaCounts, "replicas", []int{3, 5}, "growth and scale: the `numbers` of replicas to compare")
	flags.IntVar(&cfg.Names, "names", 1_000_000, "growth and scale: `number` of names")
	flags.IntVar(&cfg.BucketSize, "bucket-size", overlay.DefaultBucketSize, "growth and scale: split a bucket past this `number` of records")
	flags.DurationVar(&cfg.Window, "window", 5*time.Minute, "growth and scale: the virtual `time` over which a data point is measured")
	flags.DurationSliceVar(&cfg.Sessions, "sessions", []time.Duration{24 * time.Hour, 4 * time.Hour, time.Hour, 10 * time.Minute},
		"scale: the mean `times` for which a host stays")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		i := slices.Index(cmd.ValidArgs, args[0])
		if i < 0 {
			return usagef("unknown experiment %q; choose one of %s", args[0], strings.Join(cmd.ValidArgs, ", "))
		}
		s := simulations[i]
		if s.name != "churn" && (hybrid || verbose) {
			return usagef("--hybrid, --buckets and --log are for churn only")
		}
		if hybrid {
			cfg.Replicas = 3
		}
		if verbose {
			cfg.Log = p.stderr
		}
		if err := s.complete(&cfg, flags.Changed); err != nil {
			return err
		}
		if err := s.checkHosting(cfg, flags.Changed); err != nil {
			return err
		}
		return p.simulate(cmd.Context(), s, cfg, svg)
	}
	return cmd
}

// complete fills in the flags that were not given, and checks them all.
func (s simulation) complete(cfg *experiment.Config, given func(flag string) bool) error {
	for _, f := range []struct {
		name                  string
		value                 *int
		fallback, least, most int
	}{
		{"peers", &cfg.Peers, s.peers, s.minPeers, s.maxPeers},
		{"nodes", &cfg.Nodes, 1, 1, s.maxNodes},
		{"successors", &cfg.Successors, s.successors, 1, graph.MaxSuccessors},
		{"samples", &cfg.Samples, s.samples, 1, maxSamples},
	} {
		if !given(f.name) {
			*f.value = f.fallback
		} else if *f.value < f.least || *f.value > f.most {
			return usagef("for %s, --%s must be from %d to %d", s.name, f.name, f.least, f.most)
		}
	}
	switch {
	case (s.name == "churn" || s.hostsBuckets()) && cfg.Nodes > 1:
		return usagef("the nodes of %s come from the names that it writes; leave --nodes out", s.name)
	case cfg.Nodes > s.maxNodes/cfg.Peers:
		return usagef("%s takes at most %d nodes in all; lower --peers (%d) or --nodes (%d)", s.name, s.maxNodes, cfg.Peers, cfg.Nodes)
	case len(cfg.Alphabets) == 0 || slices.ContainsFunc(cfg.Alphabets, func(size int) bool { return size != 2 && size != 4 && size != 16 }):
		return usagef("--alphabet must be 2, 4 or 16")
	case len(cfg.Alphabets) > 1 && s.name != "search":
		return usagef("only search compares alphabets; give %s one", s.name)
	case cfg.Seed > maxSeed:
		return usagef("--seed must be at most %d", uint64(maxSeed))
	}
	return nil
}

func (s simulation) hostsBuckets() bool { return s.name == "growth" || s.name == "scale" }

// checkHosting checks the flags of growth and scale.
func (s simulation) checkHosting(cfg experiment.Config, given func(flag string) bool) error {
	const mostReplicas, mostNames, mostBuckets, longest = 5, 10_000_000, 100_000, 365 * 24 * time.Hour
	switch {
	case s.name != "scale" && given("sessions"):
		return usagef("--sessions is for scale only")
	case !s.hostsBuckets() && slices.ContainsFunc([]string{"replicas", "names", "bucket-size", "window"}, given):
		return usagef("--replicas, --names, --bucket-size and --window are for growth and scale only")
	case slices.Min(cfg.ReplicaCounts) < 1 || slices.Max(cfg.ReplicaCounts) > mostReplicas:
		return usagef("--replicas must be from 1 to %d", mostReplicas)
	case cfg.Names < 1 || cfg.Names > mostNames:
		return usagef("--names must be from 1 to %d", mostNames)
	case cfg.BucketSize < 1 || cfg.Names/cfg.BucketSize > mostBuckets:
		return usagef("%s takes at most %d full buckets; raise --bucket-size or lower --names", s.name, mostBuckets)
	case cfg.Window < time.Second || cfg.Window > longest || cfg.Window%time.Second != 0:
		return usagef("--window must be whole seconds, from 1s to %v", longest)
	case slices.Min(cfg.Sessions) < time.Minute || slices.Max(cfg.Sessions) > longest:
		return usagef("--sessions must be from 1m to %v", longest)
	}
	return nil
}

func (p *program) simulate(ctx context.Context, s simulation, cfg experiment.Config, svg string) error {
	if cfg.Log == nil {
		cfg.Progress = p.simProgress()
	}
	table, err := s.run(ctx, cfg)
	if isTerminal(p.stderr) {
		fmt.Fprint(p.stderr, clearLine)
	}
	if len(table.Rows) == 0 {
		return err
	}
	lines := table.Text()
	if p.json {
		lines = table.JSON()
	}
	for _, line := range lines {
		p.printf("%s", line)
	}
	if svg == "" || ctx.Err() != nil {
		return err
	}
	caption := fmt.Sprintf("sim %s --peers %d --nodes %d --successors %d --seed %d", s.name, cfg.Peers, cfg.Nodes, cfg.Successors, cfg.Seed)
	if s.hostsBuckets() {
		caption = fmt.Sprintf("sim %s --peers %d --names %d --bucket-size %d --window %v --seed %d", s.name, cfg.Peers, cfg.Names, cfg.BucketSize, cfg.Window, cfg.Seed)
	}
	if writeErr := os.WriteFile(svg, table.SVG(caption), 0o666); writeErr != nil {
		return errors.Join(err, fmt.Errorf("writing the plot: %w", writeErr))
	}
	return err
}

func (p *console) simProgress() func(stage string, done, total int) {
	terminal, last := isTerminal(p.stderr), time.Now()
	return func(stage string, done, total int) {
		switch waited := time.Since(last); {
		case terminal && waited >= time.Second/10:
			fmt.Fprintf(p.stderr, "%s%s: %d of %d…\r", clearLine, stage, done, total)
		case waited >= progressInterval:
			p.say("%s: %d of %d", stage, done, total)
		default:
			return
		}
		last = time.Now()
	}
}
