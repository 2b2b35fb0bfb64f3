package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

func (p *program) getCommand() *cobra.Command {
	q := query.All()
	var valueOnly bool
	cmd := &cobra.Command{
		Use:   "get NAME...",
		Short: "Print every publisher's record of each name",
		Long: `Prints every publisher's record of each name, in the order given. If a name has no
record, it prints the rest and exits 4.`,
		Args: arguments(1, math.MaxInt),
	}
	cmd.Flags().BoolVar(&valueOnly, "value-only", false, "print the value alone: its exact bytes, unless to a terminal")
	addPublisherFlags(cmd.Flags(), &q)
	addLocalFlag(cmd.Flags(), &q)
	p.addLongFlag(cmd.Flags())
	trace := addTraceFlag(cmd.Flags())
	cmd.PreRunE = func(_ *cobra.Command, names []string) error {
		if valueOnly && (p.json || p.long || len(names) > 1) {
			return usagef("--value-only does not go with --json, --proof, --long or several names")
		}
		return nil
	}
	return p.viaAnyPeer(cmd, func(ctx context.Context, client *api.Client, names []string) error {
		client.Trace = *trace
		for _, name := range names {
			if err := checkName(name); err != nil {
				return err
			}
		}
		if len(names) > 1 {
			return p.getMany(ctx, client, names, q)
		}
		if !valueOnly {
			return p.sayTrailer(client.Get(ctx, names[0], q, p.printRow))
		}
		var values [][]byte
		err := p.sayTrailer(client.Get(ctx, names[0], q, func(r row.Row) error {
			values = append(values, r.Value)
			return nil
		}))
		return errors.Join(err, p.printValues(values))
	})
}

func (p *console) getMany(ctx context.Context, client *api.Client, names []string, q query.Query) (partial error) {
	found := map[string]bool{}
	for batch := range slices.Chunk(names, api.MaxBatchRecords) {
		err := p.sayTrailer(client.GetMany(ctx, batch, q, func(r row.Row) error {
			found[r.Name] = true
			return p.printRow(r)
		}))
		if _, isPartial := errors.AsType[*api.PartialError](err); err != nil && !isPartial {
			return err
		}
		partial = cmp.Or(partial, err)
	}
	missing := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return found[name] })
	if partial != nil || len(missing) == 0 {
		return partial
	}
	const mostNamed = 10
	message := "no record is named " + strings.Trim(fmt.Sprintf("%q", missing[:min(len(missing), mostNamed)]), "[]")
	if len(missing) > mostNamed {
		message += fmt.Sprintf(", nor has any of %d other names one", len(missing)-mostNamed)
	}
	return &api.Error{Code: api.NotFound, Message: message}
}

func (p *console) printValues(values [][]byte) error {
	if len(values) == 1 && !isTerminal(p.stdout) {
		_, err := p.stdout.Write(values[0])
		return err
	}
	for _, value := range values {
		p.printf("%s", row.Escape(string(value)))
	}
	if len(values) > 1 {
		p.say("%d publishers offer this name, so the values are escaped, one a line; choose one with --publisher", len(values))
	}
	return nil
}

func (p *program) listCommand() *cobra.Command {
	q := query.All()
	cmd := &cobra.Command{
		Use:     "list [PREFIX]",
		Aliases: []string{"ls"},
		Short:   "Print records in order",
		Long: `Prints records in the order of their names' bytes, as they arrive. If part of the
answer may be missing, it prints the rest, names the silent peers and exits 3.
With --json, a last line with "partial":true then says so too. A row beside which
--limit or --cursor cut the listing has "page_break":true.`,
		Example: `  skipgraph list photos/ --delimiter /
  skipgraph list --match '*.{jpg,png}'
  skipgraph list posts/ --reverse --limit 20
  skipgraph list --gte 2026-03 --lt 2026-04 --count
  skipgraph list --lte v1.8 --reverse --limit 1   # the nearest name at or below`,
		Args: arguments(0, 1),
	}
	flags := cmd.Flags()
	addBoundFlags(flags, &q)
	flags.BoolVar(&q.Reverse, "reverse", false, "from the greatest name down")
	flags.IntVar(&q.Limit, "limit", 0, "at most this `number` of rows; the next page's --cursor goes to standard error")
	flags.StringVar(&q.Cursor, "cursor", "", "go on after the page that gave this `token`")
	count := flags.Bool("count", false, "print only how many rows there are")
	flags.StringVar(&q.Delimiter, "delimiter", "", "one row for each subfolder, which ends at this `text`")
	addLocalFlag(flags, &q)
	p.addLongFlag(flags)
	trace := addTraceFlag(flags)
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if q.Limit < 0 {
			return usagef("--limit cannot be negative")
		}
		if *count && q.Proofs {
			return usagef("--proof does not go with --count, since nobody signs a count")
		}
		return nil
	}
	return p.viaAnyPeer(cmd, func(ctx context.Context, client *api.Client, args []string) error {
		client.Trace = *trace
		q.NarrowToPrefix(optional(args, 0))
		if *count {
			return p.sayTrailer(client.Count(ctx, q))
		}
		printed := false
		trailer, err := client.List(ctx, q, func(r row.Row) error {
			printed = true
			return p.printRow(r)
		})
		if p.json && err != nil && (printed || trailer.Partial) {
			p.markPartial(trailer, err)
		}
		return p.sayTrailer(trailer, err)
	})
}

// markPartial ends a listing in JSON that may lack records, since a pipe hides the exit status.
func (p *console) markPartial(trailer api.Trailer, cause error) {
	last := api.Trailer{Cursor: trailer.Cursor, Coverage: trailer.Coverage}
	if !last.Partial {
		last.Missing, last.Partial, last.Error = []string{}, true, row.Redact(cause.Error())
	}
	_ = printJSON(p.results, last) // the last Flush reports a failure
}

// sayTrailer reports how a listing ended, and passes its error on.
func (p *console) sayTrailer(trailer api.Trailer, err error) error {
	if trailer.Count != nil {
		p.printf("%d", *trailer.Count)
	}
	if t := trailer.Trace; t != nil {
		p.say("%s, %s, %s; path: %s", english.Plural(t.Hops, "hop", ""), english.Plural(t.Waves, "round trip", ""),
			english.Plural(t.Requests, "request", ""), strings.Join(append([]string{"here"}, t.Path...), " > "))
	}
	p.sayInStep(trailer)
	if trailer.Cursor != nil {
		p.say("next page: --cursor %s", *trailer.Cursor)
	}
	return err
}

func (p *console) addLongFlag(flags *pflag.FlagSet) {
	flags.BoolVar(&p.long, "long", false, "add each record's publisher and expiry as columns")
}
