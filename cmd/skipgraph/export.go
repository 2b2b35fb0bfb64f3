package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/archive"
	"github.com/skipgraph/skipgraph/overlay"
)

func exportCommand(p *program) *cobra.Command {
	q := query.All()
	cmd := &cobra.Command{
		Use:   "export [PREFIX]",
		Short: "Print records with their signatures, for import --signed",
		Long: `Prints records and tombstones as their publishers signed them, in JSON Lines. The first
line names the network. The last counts the rows, and says whether they are complete.
If some may be missing, it prints the rest and exits 3.`,
		Example: `  skipgraph export > photos.jsonl
  skipgraph import --signed photos.jsonl --dir other`,
		Args: arguments(0, 1),
	}
	addLocalFlag(cmd.Flags(), &q)
	return p.viaAnyPeer(cmd, func(ctx context.Context, client *api.Client, args []string) error {
		q.NarrowToPrefix(optional(args, 0))
		trailer, err := api.Export(ctx, client, q, p.results.Line)
		if trailer.Complete == nil { // with no last line, what was printed cannot pass for an export
			return err
		}
		err = errors.Join(err, printJSON(p.results, trailer))
		p.sayInStep(trailer)
		if len(args) > 0 && *trailer.Count == 0 {
			p.say("no name begins with %q; if that is the file to write, run `skipgraph export > FILE`", args[0])
		}
		return err
	})
}

// signedImport is one run of import --signed.
type signedImport struct {
	program *program
	client  *api.Client
	network string
	// force passes the export off as new.
	dryRun, force bool
}

func importSigned(ctx context.Context, p *program, client *api.Client, path string, dryRun, force bool) error {
	status, err := client.Status(ctx, false)
	switch {
	case err != nil:
		return err
	case status.Kind == api.UnknownKind:
		return errors.New("the daemon has yet to join its network; `skipgraph status --wait` returns when it has")
	case dryRun:
	case status.Replicas == 0:
		return errors.New("under owner placement only its publisher hosts a record; import into a network with hybrid placement")
	case status.Kind == api.Private && status.Role != overlay.RoleAdmin:
		return fmt.Errorf("a private network takes an export only from an admin, and this peer is a %s; run it on the founder", status.Role)
	}
	return signedImport{p, client, status.Network, dryRun, force}.run(ctx, path)
}

// run reads the input twice, so that nothing is stored before all of it has been checked.
func (s signedImport) run(ctx context.Context, path string) error {
	in, err := s.program.open(path)
	if err != nil {
		return err
	}
	defer func() { _ = in.Close() }()
	first, again := io.Reader(in), path
	if !s.dryRun && !isRegularPath(path) {
		spool, err := os.CreateTemp("", "skipgraph-import-")
		if err != nil {
			return fmt.Errorf("a pipe is kept in a temporary file while it is checked: %w; set TMPDIR, or name a file", err)
		}
		defer func() { _, _ = spool.Close(), os.Remove(spool.Name()) }()
		first, again = io.TeeReader(in, spool), spool.Name()
	}
	summary, err := archive.Read(first, s.network, func(b archive.Batch) error { return b.Verify(s.network) })
	if err != nil {
		return fmt.Errorf("nothing was stored: %w", err)
	}
	if !s.dryRun {
		if err := s.store(ctx, again, summary); err != nil {
			return err
		}
	}
	return s.report(summary)
}

func isRegularPath(path string) bool {
	info, err := os.Stat(path)
	return path != "-" && err == nil && info.Mode().IsRegular()
}

func (s signedImport) store(ctx context.Context, path string, summary archive.Summary) error {
	in, err := s.program.open(path)
	if err != nil {
		return err
	}
	defer func() { _ = in.Close() }()
	if s.force {
		summary.AsOf = time.Now()
	}
	stored, total, told := 0, summary.Records+summary.Tombstones, time.Now()
	_, err = archive.Read(in, s.network, func(b archive.Batch) error {
		if err := api.Offer(ctx, s.client, s.network, summary.AsOf, b.Records); err != nil {
			return err
		}
		if stored += len(b.Records); time.Since(told) >= progressInterval {
			told = time.Now()
			s.program.say("so far %d of %d stored", stored, total)
		}
		return nil
	})
	if err != nil {
		s.program.say("stopped early with %d of %d stored, and perhaps some of the next batch; it is safe to run again", stored, total)
	}
	return err
}

func (s signedImport) report(summary archive.Summary) error {
	p := s.program
	if !summary.Complete {
		p.say("the export says that it is partial: it may lack records that its network had")
	}
	rows := english.Plural(summary.Records, "record", "") + " and " + english.Plural(summary.Tombstones, "tombstone", "")
	switch {
	case s.dryRun:
		p.say("dry run, nothing was changed; %s are genuine", rows)
	case !p.json:
		p.say("imported %s with their publishers; any newer version in the index stays", rows)
	}
	if p.json {
		return printJSON(p.results, summary)
	}
	return nil
}
