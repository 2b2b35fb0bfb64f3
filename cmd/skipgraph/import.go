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

	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/importer"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
)

var errInterrupted = errors.New("the import was interrupted")

func (p *program) importCommand() *cobra.Command {
	var in importer.Input
	var opts importer.Options
	var dryRun, signed, force bool
	cmd := &cobra.Command{
		Use:   "import FILE|FOLDER|-",
		Short: "Publish in bulk",
		Long: `Publishes the records of a file, of standard input (-), or of a folder: the relative
path of each file in it, with {"size":N} as value.

  lines      one name a line
  csv, tsv   a header with the columns "name" and "value", as spreadsheets save it
  jsonl      what "list --json" prints

It streams. If it stops early it says what was stored, and is safe to run again.

With --signed it reads what "export" prints, and each record keeps its publisher. It checks
every signature, and that the export is whole, before it stores anything.`,
		Example: `  skipgraph import ~/Pictures --prefix photos/ --sync
  skipgraph import stock.csv --name-column SKU --value-column Price --dry-run
  skipgraph list --json | skipgraph import - --dir other
  skipgraph import --signed photos.jsonl`,
		Args: arguments(1, 1),
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&in.Prefix, "prefix", "", "put this `text` before each name")
	flags.BoolVar(&opts.Sync, "sync", false, "write only differences, and withdraw this peer's other names under the prefix")
	flags.BoolVar(&dryRun, "dry-run", false, "print the changes, and make none")
	flags.BoolVar(&signed, "signed", false, "read an export, and keep each record's publisher")
	flags.BoolVar(&force, "force", false, "take an export that is so old that it may bring deleted records back")
	addTTLFlag(cmd, &opts.TTL)
	addAsFlag(cmd, &p.as)
	flags.Func("format", "`lines|csv|tsv|jsonl` (default by extension, else by the first lines)", func(text string) error {
		if in.Format = importer.Format(strings.ToLower(text)); !slices.Contains(importer.Formats, in.Format) {
			return fmt.Errorf("not one of %v", importer.Formats)
		}
		return nil
	})
	flags.StringVar(&in.Encoding, "encoding", "", "`name` of the encoding, such as windows-1252 (default UTF-8, or by byte-order mark)")
	flags.StringVar(&in.Columns.Name, "name-column", "", "`heading` of a table's names (default name)")
	flags.StringVar(&in.Columns.Value, "value-column", "", "`heading` of a table's values (default value)")
	flags.BoolVar(&in.Columns.NoValues, "names-only", false, "publish a table's names with no values")
	flags.BoolVar(&in.Columns.NoHeader, "no-header", false, "a table has no header: each row is a name, then perhaps a value")
	cmd.MarkFlagsMutuallyExclusive("no-header", "name-column")
	cmd.MarkFlagsMutuallyExclusive("no-header", "value-column")
	cmd.MarkFlagsMutuallyExclusive("names-only", "value-column")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if force && !signed {
			return usagef("--force is for an old export; give it with --signed")
		}
		for _, name := range []string{"prefix", "sync", "ttl", "as", "format", "encoding", "name-column", "value-column", "names-only", "no-header"} {
			if signed && flags.Changed(name) {
				return usagef("--%s does not go with --signed, which stores an export's records just as they were signed", name)
			}
		}
		return nil
	}

	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, args []string) error {
		if signed {
			return importSigned(ctx, p, client, args[0], dryRun, force)
		}
		in.Note, in.Strict, opts.Prefix = p.tell, opts.Sync, in.Prefix
		source := importer.FromFile(args[0], p.open, in)
		if args[0] == "-" {
			source = importer.FromReader(p.stdin, in)
		} else if info, err := os.Stat(args[0]); err == nil && info.IsDir() {
			source, opts.Folder = importer.FromFolder(args[0], in), true
		}
		if dryRun {
			opts.DryRun = p.printChange
		} else {
			opts.Progress = p.progress()
		}
		opts.Timeout = p.timeout
		report, err := importer.Run(ctx, client, source, opts)
		if errors.Is(err, importer.ErrEmptySync) {
			err = fmt.Errorf("%w; to do that, run %s", err, p.suggest("delete --prefix", in.Prefix))
		}
		if err != nil && ctx.Err() != nil {
			err = errInterrupted
		}
		return p.reportImport(report, dryRun, err)
	})
}

// printChange prints what a watcher would see if the import were made.
func (p *console) printChange(r row.Row, withdraw bool) {
	event := api.Event{Type: overlay.EventPut, Record: r}
	if withdraw {
		event.Type = overlay.EventDelete
	}
	_ = p.printEvent(event) // the last Flush reports a failure
}

func (p *console) progress() func(importer.Report) {
	last := time.Now()
	return func(report importer.Report) {
		if isTerminal(p.stderr) {
			fmt.Fprintf(p.stderr, "%s%s…\r", clearLine, describe(report))
		} else if time.Since(last) >= progressInterval {
			last = time.Now()
			p.say("so far %s", describe(report))
		}
	}
}

func (p *console) reportImport(report importer.Report, dryRun bool, err error) error {
	if isTerminal(p.stderr) {
		fmt.Fprint(p.stderr, clearLine)
	}
	switch {
	case !dryRun && isCutOff(err):
		p.say("stopped early with %s, and perhaps some of the next batch; it is safe to run again", describe(report))
	case err != nil && report == (importer.Report{}):
	case dryRun:
		p.say("dry run, nothing was changed; it would be %s", describe(report))
	case err != nil && !api.HasCode(err, api.Pending):
		p.say("stopped early with %s; it is safe to run again", describe(report))
	case !p.json:
		p.say("%s", describe(report))
	}
	if report.Merged > 0 {
		p.say("several publishers had one name, such as %.60q, and only the last value of each is kept, as this peer's; to keep them all, use `skipgraph export` and `import --signed`", report.FirstMerged)
	}
	if p.json && !dryRun {
		return errors.Join(err, printJSON(p.results, report))
	}
	return err
}

// isCutOff reports whether the import lost track of a write that may still
// succeed.
func isCutOff(err error) bool {
	return errors.Is(err, errInterrupted) || errors.Is(err, api.ErrLost) ||
		api.HasCode(err, api.Timeout) || api.HasCode(err, api.Stopping)
}

func describe(report importer.Report) string {
	text := fmt.Sprintf("%d stored", report.Stored)
	for _, part := range []struct {
		count int
		what  string
	}{{report.Unchanged, "unchanged"}, {report.Merged, "merged"}, {report.Withdrawn, "withdrawn"}, {report.Expired, "already expired"}} {
		if part.count > 0 {
			text += fmt.Sprintf(", %d %s", part.count, part.what)
		}
	}
	return text
}
