package main

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/daemon"
	"github.com/skipgraph/skipgraph/protocol"
)

// onFolder has the command work on the data folder, with or without a daemon.
func (p *program) onFolder(cmd *cobra.Command, act func(dir folder.Dir, args []string) error) *cobra.Command {
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		dir, err := p.dir()
		if err != nil {
			return err
		}
		return act(dir, args)
	}
	return cmd
}

func (p *program) initCommand() *cobra.Command {
	var pskFile string
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Make the identity, and print the peer ID",
		Long: `Prints the peer ID, and first makes the identity if the folder has none. The daemon
does that too; init is for knowing the ID beforehand, as an allow list needs.`,
		Args: arguments(0, 0),
	}
	cmd.Flags().StringVar(&pskFile, "new-psk", "", "also write the pre-shared key of a new closed network to this `file`")
	return p.onFolder(cmd, func(dir folder.Dir, _ []string) error {
		if _, err := daemon.Identity(dir); err != nil {
			return err
		}
		if cmd.Flags().Changed("new-psk") {
			if err := bootstrap.CreatePSK(pskFile); err != nil {
				return err
			}
			p.say("wrote a new key to %s; give each member a copy, and --psk", pskFile)
		}
		return p.printIdentity(dir)
	})
}

func (p *console) printIdentity(dir folder.Dir) error {
	id, err := daemon.Identity(dir)
	if err != nil {
		return err
	}
	if p.json {
		return printJSON(p.results, map[string]string{"id": id.String(), "dir": string(dir)})
	}
	p.printf("%s", id)
	return nil
}

func (p *program) tokenCommand() *cobra.Command {
	var prefix string
	cmd := &cobra.Command{
		Use:   "token --prefix PREFIX",
		Short: "Print a token of the HTTP API that writes only under a prefix",
		Long: `Prints a token for the HTTP API that can put and delete names with a prefix, and do
nothing else that needs a token: in a private network, it cannot read. To revoke all such
tokens, delete the file "token" in the data folder and restart the daemon.`,
		Example: `  skipgraph token --prefix services/print/`,
		Args:    arguments(0, 0),
		PreRunE: func(*cobra.Command, []string) error {
			if prefix == "" || len(prefix) > protocol.MaxName {
				return usagef(`give a --prefix of 1 to %d bytes; the token with no limit is the file "token" in the data folder`, protocol.MaxName)
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&prefix, "prefix", "", "the `text` with which each name must begin")
	return p.onFolder(cmd, func(dir folder.Dir, _ []string) error {
		own, err := dir.Token()
		switch {
		case err != nil:
			return err
		case p.json:
			return printJSON(p.results, map[string]string{"token": api.PrefixToken(own, prefix)})
		}
		p.printf("%s", api.PrefixToken(own, prefix))
		return nil
	})
}

func (p *program) backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Save the identity, settings and records",
		Long: `Saves the peer as it is at this moment, whether or not its daemon is running.
The backup holds the private key, and any ticket, network key and signing keys.
A FILE of - is standard output.

A copy of the data folder is no backup: a peer started on it would vote as if it had
forgotten nothing.`,
		Args: arguments(1, 1),
	}
	return p.onFolder(cmd, func(dir folder.Dir, args []string) error {
		if args[0] == "-" && isTerminal(p.stdout) {
			return usagef("a backup is binary and holds the private key; send it to a file or a pipe")
		}
		var written byteCount
		done := p.showProgress(cmd.Context(), "backing up", written.read)
		if args[0] == "-" {
			defer done()
			return daemon.Backup(cmd.Context(), dir, p.timeout, io.MultiWriter(p.stdout, &written))
		}
		err := daemon.BackupToFile(cmd.Context(), dir, p.timeout, args[0], &written)
		if done(); err != nil {
			return err
		}
		p.say("saved %s, which holds the peer's private key", args[0])
		return nil
	})
}

func (p *program) restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Fill a new data folder from a backup",
		Long: `Fills a data folder that has no identity yet, and prints the peer ID. A FILE of - is
standard input. Do not run the restored peer beside the one that it was taken from.`,
		Args: arguments(1, 1),
	}
	return p.onFolder(cmd, func(dir folder.Dir, args []string) error {
		backup, err := p.open(args[0])
		if err != nil {
			return err
		}
		defer func() { _ = backup.Close() }()
		var taken byteCount
		done := p.showProgress(cmd.Context(), "restoring", taken.read)
		err = dir.Restore(cmd.Context(), io.TeeReader(backup, &taken))
		if done(); err != nil {
			return err
		}
		p.say("restored to %s; %s resumes there", dir, p.suggest("daemon"))
		return p.printIdentity(dir)
	})
}
