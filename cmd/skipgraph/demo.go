package main

import (
	"cmp"

	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/node/release"
	"github.com/skipgraph/skipgraph/internal/program/demo"
)

func (p *program) demoCommand() *cobra.Command {
	var cfg demo.Config
	var hybrid bool
	cmd := &cobra.Command{
		Use:   "demo [FOLDER]",
		Short: "Spread a folder's paths over real peers, query them, crash one",
		Long: `Starts real libp2p peers on loopback, spreads the file paths of a folder (default:
the current one) over them, runs queries, crashes a peer and shows the repair.
Every answer is checked. Nothing is written to disk, and nothing leaves the machine.`,
		Example: `  skipgraph demo "$(go env GOROOT)" --peers 16
  skipgraph demo --serve`,
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if cfg.Peers < demo.MinPeers || cfg.Peers > demo.MaxPeers {
				return usagef("--peers must be from %d to %d", demo.MinPeers, demo.MaxPeers)
			}
			switch said := cmd.Flags().Changed("hybrid") || cmd.Flags().Changed("buckets"); {
			case hybrid && cfg.Owner:
				return usagef("--owner and --hybrid or --buckets contradict each other; give one of them")
			case said && !hybrid && !cfg.Owner:
				return usagef("hybrid placement is the default, and always has buckets; for the other placement, give --owner")
			}
			cfg.Folder, cfg.Timeout, cfg.Version = cmp.Or(optional(args, 0), "."), p.timeout, release.Version()
			cfg.Note, cfg.Show = p.tell, p.printStep
			return demo.Run(cmd.Context(), cfg)
		},
	}
	cmd.Flags().IntVar(&cfg.Peers, "peers", 8, "`number` of peers")
	cmd.Flags().BoolVar(&cfg.Owner, "owner", false, "use owner placement: each peer hosts what it publishes")
	cmd.Flags().BoolVar(&hybrid, "hybrid", false, "use hybrid placement, which is the default")
	cmd.Flags().BoolVar(&hybrid, "buckets", false, "the same as --hybrid")
	cmd.Flags().BoolVar(&cfg.Serve, "serve", false, "stay up afterwards, and print the page's address")
	return cmd
}

func (p *console) printStep(step demo.Step) {
	if p.json {
		_ = printJSON(p.results, step) // the last Flush reports a failure
		return
	}
	p.printf("%s", step.Title)
	for _, line := range step.Lines {
		p.printf("    %s", line)
	}
	if c := step.Cost; c != nil {
		p.printf("    (%s)", c)
	}
	p.printf("")
}
