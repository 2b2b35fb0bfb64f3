package main

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

func (p *program) recoverCommand() *cobra.Command {
	var dryRun bool
	cmd := &cobra.Command{
		Use:   "recover",
		Short: "Give up on absent hosts, and reopen the ranges that have no quorum",
		Long: `Reopens each range that has no quorum, from what survives. It prints each range's first
name, its last name and its absent hosts.

This is the last resort: a range heals by itself when enough of its hosts return.
A host that runs on a wiped or restored folder has lost its vote, and counts as absent.
After a recovery, writes that only the absent hosts had are missing, though answers
count as complete. Run it on one member, and on one side of a split only.
In a private network it needs an admin.`,
		Example: `  skipgraph recover --dry-run
  skipgraph recover`,
		Args: arguments(0, 0),
	}
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "print the ranges, and change nothing")
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, _ []string) error {
		done := p.showProgress(ctx, "looking for ranges with no quorum", ofTraffic(client))
		recovery, err := client.Recover(ctx, dryRun)
		done()
		if err != nil {
			return err
		}
		return p.printRecovery(recovery)
	})
}

func (p *program) printRecovery(recovery api.Recovery) (err error) {
	for _, r := range recovery.Ranges {
		if p.json {
			err = errors.Join(err, printJSON(p.results, r))
			continue
		}
		from, to := cmp.Or(row.Escape(r.From.Raw()), "(start)"), cmp.Or(row.Escape(r.To.Raw()), "(end)")
		p.printf("%s\t%s\t%s", from, to, cmp.Or(strings.Join(r.Absent, ","), "-"))
	}
	switch ranges := english.Plural(len(recovery.Ranges), "range", ""); {
	case len(recovery.Ranges) == 0:
		p.say("every range has a quorum, so there is nothing to recover")
	case recovery.DryRun:
		p.say("dry run, nothing was changed; %s would reopen %s", p.suggest("recover"), ranges)
	default:
		p.say("reopened %s; writes that only the absent hosts had are missing, unless those return", ranges)
	}
	return err
}

func (p *program) asideCommand() *cobra.Command {
	var all, restore, discard bool
	cmd := &cobra.Command{
		Use:   "aside",
		Short: "List, restore or discard the records that this peer keeps out of the index",
		Long: `Prints the records that this peer has set aside, as JSON lines with proofs. They come from
a copy that was too old to spread, such as an old backup, or their hosts refused them.

--restore puts them into the index. None replaces a newer version, but one that was
deleted long ago comes back. --discard deletes them for good. Both also take the spare
copies that --all shows, which are kept for a week after a recovery or a merge of networks.`,
		Example: `  skipgraph aside > aside.jsonl
  skipgraph aside --restore`,
		Args: arguments(0, 0),
	}
	cmd.Flags().BoolVar(&all, "all", false, "list the spare copies too")
	cmd.Flags().BoolVar(&restore, "restore", false, "put the records into the index")
	cmd.Flags().BoolVar(&discard, "discard", false, "delete the records for good")
	cmd.MarkFlagsMutuallyExclusive("all", "restore", "discard")
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, _ []string) error {
		switch {
		case restore:
			n, err := client.RestoreAside(ctx)
			return p.reportCleared("restored", n, api.Written{Stored: &n}, err)
		case discard:
			n, err := client.DiscardAside(ctx)
			return p.reportCleared("discarded", n, api.Written{Deleted: &n}, err)
		}
		return client.Aside(ctx, all, func(r row.Row) error { return p.results.Line(r.AppendJSON(nil)) })
	})
}

func (p *console) reportCleared(verb string, n int, asJSON api.Written, err error) error {
	switch {
	case err != nil:
		return err
	case p.json:
		return printJSON(p.results, asJSON)
	}
	p.say("%s %s", verb, english.Plural(n, "record", ""))
	return nil
}
