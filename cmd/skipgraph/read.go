package main

import (
	"context"
	"errors"
	"strings"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/internal/api"
	"github.com/skipgraph/skipgraph/internal/row"
	"github.com/skipgraph/skipgraph/overlay"
)

func (p *program) getCommand() *cobra.Command {
	var q api.Query
	var valueOnly bool
	cmd := &cobra.Command{
		Use:   "get NAME",
		Short: "Print every publisher's record of a name",
		Args:  arguments(1, 1),
	}
	cmd.Flags().BoolVar(&valueOnly, "value-only", false, "print the value alone: its exact bytes, unless to a terminal")
	addPublisherFlag(cmd.Flags(), &q)
	addTraceFlag(cmd.Flags(), &q)
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if valueOnly && p.json {
			return usagef("--value-only does not go with --json")
		}
		return nil
	}
	return p.viaAnyPeer(cmd, func(ctx context.Context, client *api.Client, args []string) error {
		if err := checkName(args[0]); err != nil {
			return err
		}
		q.Name = &args[0]
		if !valueOnly {
			return p.list(ctx, client, q, p.printRow)
		}
		var values [][]byte
		err := p.list(ctx, client, q, func(r row.Row) error {
			values = append(values, r.Value)
			return nil
		})
		return errors.Join(err, p.printValues(values))
	})
}

func (p *program) printValues(values [][]byte) error {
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
	var q api.Query
	cmd := &cobra.Command{
		Use:     "list [PREFIX]",
		Aliases: []string{"ls"},
		Short:   "Print records in order",
		Long: `Prints records in the order of their names' bytes, as they arrive. If part of the
answer may be missing, it prints the rest, names the silent peers and exits 3.`,
		Example: `  skipgraph list photos/ --delimiter /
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
	flags.BoolVar(&q.Count, "count", false, "print only how many rows there are")
	flags.StringVar(&q.Delimiter, "delimiter", "", "one row for each subfolder, which ends at this `text`")
	addTraceFlag(flags, &q)
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if q.Limit < 0 {
			return usagef("--limit cannot be negative")
		}
		return nil
	}
	return p.viaAnyPeer(cmd, func(ctx context.Context, client *api.Client, args []string) error {
		q.Prefix = optional(args, 0)
		return p.list(ctx, client, q, p.printRow)
	})
}

func (p *program) list(ctx context.Context, client *api.Client, q api.Query, each func(row.Row) error) error {
	trailer, err := client.List(ctx, q, each)
	if trailer.Count != nil {
		p.printf("%d", *trailer.Count)
	}
	if t := trailer.Trace; t != nil {
		p.say("%s, %s, %s; path: %s", english.Plural(t.Hops, "hop", ""), english.Plural(t.Waves, "round trip", ""),
			english.Plural(t.Requests, "request", ""), strings.Join(append([]string{"here"}, t.Path...), " > "))
	}
	if trailer.Cursor != nil {
		p.say("next page: --cursor %s", *trailer.Cursor)
	}
	return err
}

func (p *program) watchCommand() *cobra.Command {
	var q api.Query
	cmd := &cobra.Command{
		Use:   "watch [PREFIX]",
		Short: "Print changes as they happen",
		Long: `Prints one event a line until it is interrupted, or for as long as --timeout if given.

  put      a record is new or has changed
  delete   a record was withdrawn or has expired
  synced   a listing is done
  reset    changes may have been missed; a fresh listing follows`,
		Args: arguments(0, 1),
	}
	addBoundFlags(cmd.Flags(), &q)
	cmd.Flags().BoolVar(&q.Initial, "initial", false, "begin with the records that exist already")
	return p.viaAnyPeer(cmd, func(ctx context.Context, client *api.Client, args []string) error {
		if cmd.Flags().Changed("timeout") {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, p.timeout)
			defer cancel()
		}
		q.Prefix = optional(args, 0)
		w := &watcher{program: p}
		client.OnSilence = w.saySilence
		if err := client.Watch(ctx, q, w.show); ctx.Err() == nil {
			return err
		}
		return nil
	})
}

// watcher prints a watch, and says on standard error while it cannot be trusted.
type watcher struct {
	program *program
	behind  bool
}

func (w *watcher) saySilence(silent bool) {
	if silent {
		w.program.say("no word from the daemon for %v; is it suspended? The watch goes on when it answers", api.SilenceLimit)
	} else {
		w.program.say("the daemon answers again")
	}
}

func (w *watcher) show(event api.Event) error {
	err := w.program.printEvent(event)
	switch {
	case event.Type == overlay.EventReset:
		w.behind = true
		w.program.say("the watch has lost touch with members and may have missed changes; it lists the range again as they answer")
	case event.Type == overlay.EventSynced && w.behind:
		w.behind = false
		w.program.say("the watch has caught up with the members that can be reached")
	}
	return err
}

func (p *program) printEvent(event api.Event) error {
	if p.json {
		return printJSON(p, event)
	}
	line := []byte(event.Type)
	if event.Type == overlay.EventPut || event.Type == overlay.EventDelete {
		line = event.Record.AppendPlain(append(line, '\t'))
	}
	return p.results.Line(line)
}

func addBoundFlags(flags *pflag.FlagSet, q *api.Query) {
	flags.SortFlags = false
	bound := func(flag, usage string, name **string) {
		flags.Func(flag, usage, func(given string) error {
			*name = &given
			return nil
		})
	}
	bound("gt", "only names greater than this `name`", &q.GT)
	bound("gte", "only names from this `name` on", &q.GTE)
	bound("lt", "only names less than this `name`", &q.LT)
	bound("lte", "only names up to this `name`", &q.LTE)
	addPublisherFlag(flags, q)
	flags.BoolVar(&q.NamesOnly, "names-only", false, "leave the values on their hosts")
}

func addPublisherFlag(flags *pflag.FlagSet, q *api.Query) {
	flags.StringVar(&q.Publisher, "publisher", "", "only the records of the peer with this `ID`")
}

func addTraceFlag(flags *pflag.FlagSet, q *api.Query) {
	flags.BoolVar(&q.Trace, "trace", false, "print the search's path and cost on standard error")
}
