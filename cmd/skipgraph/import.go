package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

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
path of each file in it, with its size and SHA-256 as value. Dot files are left out.

  lines      one name a line
  csv, tsv   a header with the columns "name" and "value", as spreadsheets save it
  jsonl      what "list --json" prints, or an array of such objects
  json       the same, or one flat object, whose keys are the names
  checksums  what sha256sum prints: the path is the name, and the hash the value

It streams. If it stops early it says what was stored, and is safe to run again.

With --signed it reads what "export" prints, and each record keeps its publisher. It checks
every signature, and that the export is whole, before it stores anything.`,
		Example: `  skipgraph import ~/Pictures --prefix photos/ --sync
  skipgraph import stock.csv --name-column SKU --value-column Price --dry-run
  git ls-files -z | skipgraph import - -z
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
	flags.Func("format", "`lines|csv|tsv|jsonl|json|checksums` (default by extension, else by the first lines)", func(text string) error {
		if in.Format = importer.Format(strings.ToLower(text)); !slices.Contains(importer.Formats, in.Format) {
			return fmt.Errorf("not one of %v", importer.Formats)
		}
		return nil
	})
	flags.StringVar(&in.Encoding, "encoding", "", "`name` of the encoding, such as windows-1252 (default UTF-8, or by byte-order mark)")
	flags.StringVar(&in.Columns.Name, "name-column", "", "`heading` or JSON field of the names (default name), or with --no-header a number")
	flags.StringVar(&in.Columns.Value, "value-column", "", "`heading` or JSON field of the values (default value), or with --no-header a number")
	flags.BoolVar(&in.Columns.NoValues, "names-only", false, "publish the names with no values")
	flags.BoolVar(&in.Columns.NoHeader, "no-header", false, "a table has no header: each row is a name, then perhaps a value")
	flags.BoolVarP(&in.EndInNUL, "null", "z", false, "names or checksums end in NUL, as from git ls-files -z or find -print0")
	flags.Func("exclude", "leave out the paths that match this `glob`; may be repeated", in.Exclude.Add)
	flags.BoolVar(&in.Hidden, "hidden", false, "publish a folder's dot files too")
	flags.BoolVar(&in.CID, "cid", false, "add to each file's record the CID that \"ipfs add --cid-version 1\" gives")
	flags.Func("provider", "with --cid, announce that IPFS finds the files at this `multiaddress`; may be repeated", func(text string) error {
		if _, err := peer.AddrInfoFromString(text); err != nil {
			return errors.New("not a multiaddress that ends in /p2p/ and a peer ID; `ipfs id` prints them")
		}
		opts.Providers = append(opts.Providers, text)
		return nil
	})
	cmd.MarkFlagsMutuallyExclusive("names-only", "value-column")
	checkTTL := cmd.PreRunE
	cmd.PreRunE = func(cmd *cobra.Command, args []string) error {
		return cmp.Or(checkTTL(cmd, args), checkImportFlags(flags, args[0], in))
	}

	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, args []string) error {
		if signed {
			return importSigned(ctx, p, client, args[0], dryRun, force)
		}
		in.Note, in.Strict, opts.Prefix = p.tell, opts.Sync, in.Prefix
		source := importer.FromFile(args[0], p.open, in)
		if args[0] == "-" {
			source = importer.FromReader(p.stdin, in)
		} else if isFolder(args[0]) {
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

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return path != "-" && err == nil && info.IsDir()
}

// checkImportFlags refuses a flag that would have no effect on this input.
func checkImportFlags(flags *pflag.FlagSet, path string, in importer.Input) error {
	columns, ofFolders := []string{"name-column", "value-column", "no-header"}, []string{"hidden", "cid", "provider"}
	ofText := append([]string{"format", "encoding", "null", "names-only"}, columns...)
	signed, _ := flags.GetBool("signed")
	_, statErr := os.Stat(path)
	isText := path == "-" || statErr == nil && !isFolder(path) // a path that is missing gets its own error
	isList := in.Format == importer.Lines || in.Format == importer.Checksums
	for _, rule := range []struct {
		applies bool
		refused []string
		reason  string
	}{
		{!signed, []string{"force"}, "is for an old export; give it with --signed"},
		{signed, slices.Concat([]string{"prefix", "sync", "ttl", "as", "exclude"}, ofText, ofFolders), "does not go with --signed, which stores an export's records just as they were signed"},
		{isFolder(path), ofText, "is for a file or standard input, and this is a folder"},
		{isText, ofFolders, "is for a folder; give the one that holds the files"},
		{!in.CID, []string{"provider"}, "announces CIDs; give it with --cid"},
		{isList || in.EndInNUL, columns, "is for a table or JSON, and not for lines or checksums"},
		{!isList && in.Format != "", []string{"null"}, "is for lines or checksums"},
	} {
		if i := slices.IndexFunc(rule.refused, flags.Changed); rule.applies && i >= 0 {
			return usagef("--%s %s", rule.refused[i], rule.reason)
		}
	}
	if err := in.Columns.Check(); err != nil {
		return usageError{err}
	}
	return nil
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
	if report.Replaced > 0 {
		p.say("the input repeats names, such as %.60q, and the last record of each is kept", report.FirstReplaced)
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
	}{
		{report.Unchanged, "unchanged"}, {report.Replaced, "replaced by later ones of the same name"}, {report.Merged, "merged"},
		{report.Withdrawn, "withdrawn"}, {report.Expired, "already expired"}, {report.Announced, "announced"}, {report.Unannounced, "no longer announced"},
	} {
		if part.count > 0 {
			text += fmt.Sprintf(", %d %s", part.count, part.what)
		}
	}
	return text
}
