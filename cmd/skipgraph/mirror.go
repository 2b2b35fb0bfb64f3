package main

import (
	"context"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/settings"
	"github.com/skipgraph/skipgraph/overlay"
)

func addLocalFlag(flags *pflag.FlagSet, q *query.Query) {
	flags.BoolVar(&q.Local, "local", false, "answer from the daemon's --mirror, and ask nobody")
}

func (p *console) sayInStep(trailer api.Trailer) {
	if !trailer.InStep.IsZero() {
		p.say("the mirror %s", api.LastInStep(trailer.InStep))
	}
}

func changesCommand(p *program) *cobra.Command {
	q := query.All()
	var since string
	cmd := &cobra.Command{
		Use:   "changes [PREFIX]",
		Short: "Print what has changed in the daemon's mirror",
		Long: `Prints the puts and deletes that have reached the daemon's --mirror, as watch does, and
asks nobody. Each record comes once, as it is now. The next --since goes to standard error.

Without --since it prints all records, and then "synced". So it does, after "reset", if
the cursor is of another mirror, or is older than the 30 days of deletes that this one keeps.`,
		Example: `  skipgraph changes packages/ --since 24h
  skipgraph changes packages/ --since 2026-03-01`,
		Args: arguments(0, 1),
	}
	cmd.Flags().StringVar(&since, "since", "", "the `cursor` of the last run, or a time: 2026-03-01T09:00:00Z, 2026-03-01, or 24h for that long ago")
	addBoundFlags(cmd.Flags(), &q)
	cmd.Flags().BoolVar(&p.long, "long", false, "add the publisher, and the expiry or the reason, as columns")
	cmd.PreRunE = func(*cobra.Command, []string) (err error) {
		since, err = cursorOf(since, time.Now())
		return err
	}
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, args []string) error {
		q.NarrowToPrefix(optional(args, 0))
		trailer, err := api.Changes(ctx, client, since, q, func(event api.Event) error {
			if event.Type == overlay.EventReset {
				p.say("the mirror does not have all changes since then, or the cursor is another mirror's; listing all records")
			}
			return p.printEvent(event)
		})
		p.sayInStep(trailer)
		if trailer.Cursor != nil {
			p.say("next time: --since %s", *trailer.Cursor)
		}
		return err
	})
}

var (
	// timeLayouts with no zone are in this machine's.
	timeLayouts = []string{time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly}
	inDays      = regexp.MustCompile(`^[0-9.]+d$`)
)

// cursorOf returns the cursor that the value of --since stands for.
func cursorOf(since string, now time.Time) (string, error) {
	if since = strings.TrimSpace(since); api.IsCursorOfChanges(since) {
		return since, nil
	}
	t, err := parseMoment(since, now)
	if err != nil {
		return "", err
	}
	if t.After(now) {
		return "", usagef("--since %s is in the future; give a past time, or a duration such as 24h for that long ago", since)
	}
	return overlay.CursorAt(t), nil
}

func parseMoment(text string, now time.Time) (time.Time, error) {
	for _, layout := range timeLayouts {
		if t, err := time.ParseInLocation(layout, strings.Replace(strings.ToUpper(text), " ", "T", 1), now.Location()); err == nil {
			return t, nil
		}
	}
	ago, err := settings.ParseDuration(text)
	switch {
	case err == nil:
		return now.Add(-ago), nil
	case inDays.MatchString(text):
		return time.Time{}, usagef("--since %v", err)
	}
	return time.Time{}, usagef("--since takes the cursor of the last run, a time such as 2026-03-01T09:00:00Z, a date, or a duration such as 24h, not %.60q", text)
}

// describeMirrors returns the lines of status.
func describeMirrors(mirrors []api.Mirror) (lines []string) {
	for _, m := range mirrors {
		name := m.Prefix
		if name == "" {
			name = "(everything)"
		}
		if m.Behind == nil {
			lines = append(lines, name+": not yet whole")
		} else {
			lines = append(lines, fmt.Sprintf("%s: in step %v ago", name, time.Duration(*m.Behind*float64(time.Second)).Round(time.Second)))
		}
		if m.Kept > 0 {
			lines = append(lines, fmt.Sprintf("%s: keeps %s that the network has lost; `skipgraph export --local` saves them, for an admin's `import --signed`", name, english.Plural(m.Kept, "record", "")))
		}
		if m.Short > 0 {
			lines = append(lines, fmt.Sprintf("%s: does not fit, by %s or more; raise --max-storage, or mirror less", name, humanize.Bytes(uint64(m.Short))))
		}
		if m.Fault != "" {
			lines = append(lines, name+": cannot go on: "+m.Fault)
		}
	}
	return lines
}

// describeQueued names the first pending writes.
func describeQueued(s api.Status) (lines []string) {
	for _, name := range s.Queued {
		lines = append(lines, name.Raw())
	}
	if rest := s.Outbox - len(lines); rest > 0 && len(lines) > 0 {
		lines = append(lines, fmt.Sprintf("and %d more", rest))
	}
	return lines
}
