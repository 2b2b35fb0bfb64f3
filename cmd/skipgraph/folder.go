package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/daemon"
	"github.com/skipgraph/skipgraph/internal/folder"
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
	cmd.Flags().StringVar(&pskFile, "new-psk", "", "also write the key of a new private network to this `file`")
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

func (p *program) printIdentity(dir folder.Dir) error {
	id, err := daemon.Identity(dir)
	if err != nil {
		return err
	}
	if p.json {
		return printJSON(p, map[string]string{"id": id.String(), "dir": string(dir)})
	}
	p.printf("%s", id)
	return nil
}

func (p *program) backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Save the identity, settings and records",
		Long: `Saves the peer as it is at this moment, whether or not its daemon is running.
The backup holds the private key. A FILE of - is standard output.`,
		Args: arguments(1, 1),
	}
	return p.onFolder(cmd, func(dir folder.Dir, args []string) error {
		if args[0] == "-" {
			if isTerminal(p.stdout) {
				return usagef("a backup is binary and holds the private key; send it to a file or a pipe")
			}
			return daemon.Backup(cmd.Context(), dir, p.timeout, p.stdout)
		}
		if err := daemon.BackupToFile(cmd.Context(), dir, p.timeout, args[0]); err != nil {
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
		backup := p.stdin
		if args[0] != "-" {
			file, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer func() { _ = file.Close() }()
			backup = file
		}
		if err := dir.Restore(cmd.Context(), backup); err != nil {
			return err
		}
		p.say("restored to %s; %s resumes there", dir, p.suggest("daemon"))
		return p.printIdentity(dir)
	})
}
