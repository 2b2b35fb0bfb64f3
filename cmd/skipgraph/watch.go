package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
)

func (p *program) watchCommand() *cobra.Command {
	q := query.All()
	var ids bool
	cmd := &cobra.Command{
		Use:   "watch [PREFIX]",
		Short: "Print changes as they happen",
		Long: `Prints one event a line until it is interrupted, or for as long as --timeout if given.

  put      a record is new or has changed
  delete   a record has gone; --json and --long give the reason: withdrawn, expired
           or unavailable
  synced   a listing is done
  reset    changes may have been missed; a fresh listing follows

With --ids each event has an ID. Given one within 5 minutes, on the same daemon and with
the same bounds, --resume prints just what came after that event. Otherwise it resets.`,
		Args: arguments(0, 1),
	}
	addBoundFlags(cmd.Flags(), &q)
	cmd.Flags().BoolVar(&q.Initial, "initial", false, "begin with the records that exist already")
	cmd.Flags().BoolVar(&p.long, "long", false, "add the publisher, and the expiry or the reason, as columns")
	cmd.Flags().BoolVar(&ids, "ids", false, "begin each line with the event's ID")
	cmd.Flags().StringVar(&q.After, "resume", "", "go on after the event with this `ID`; implies --ids")
	return p.viaAnyPeer(cmd, func(ctx context.Context, client *api.Client, args []string) error {
		if cmd.Flags().Changed("timeout") {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, p.timeout)
			defer cancel()
		}
		q.NarrowToPrefix(optional(args, 0))
		w := &watcher{program: p, ids: ids || cmd.Flags().Changed("resume"), resumed: q.After}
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
	ids     bool
	// resumed is the ID to go on from, until the first event.
	resumed string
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
	if !w.ids {
		event.ID = ""
	}
	err := w.program.printEvent(event)
	defer func() { w.resumed = "" }()
	switch {
	case event.Type == overlay.EventReset && w.resumed != "":
		w.program.say("cannot go on from %q: it is over 5 minutes old, or of another daemon or range; listing the range again", w.resumed)
	case event.Type == overlay.EventReset:
		w.behind = true
		w.program.say("the watch may have missed changes: it lost touch with members, or fell too far behind; it lists the range again")
	case event.Type == overlay.EventSynced && w.behind:
		w.behind = false
		w.program.say("the watch has caught up with the members that can be reached")
	}
	return err
}

func (p *console) printEvent(event api.Event) error {
	if p.json {
		return printJSON(p.results, event)
	}
	line := []byte(event.Type)
	if event.ID != "" {
		line = fmt.Appendf(nil, "%s\t%s", row.Escape(event.ID), event.Type)
	}
	switch r := event.Record; {
	case event.Type == overlay.EventPut && p.long:
		line = r.AppendLong(append(line, '\t'))
	case event.Type == overlay.EventDelete && p.long:
		line = fmt.Appendf(r.AppendPlain(append(line, '\t')), "\t%s\t%s", r.Publisher, event.Reason)
	case event.Type == overlay.EventPut || event.Type == overlay.EventDelete:
		line = r.AppendPlain(append(line, '\t'))
	}
	return p.results.Line(line)
}
