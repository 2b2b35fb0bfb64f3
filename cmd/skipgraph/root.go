package main

import (
	"cmp"
	"runtime"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/node/release"
	"github.com/skipgraph/skipgraph/internal/program/api"
)

// program is what all commands share: the common flags, and where to print.
type program struct {
	console
	dirFlag string
	as      string // the signing key; only the commands that write have the flag
	timeout time.Duration
	started bool // the command line has been accepted
}

func (p *program) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "skipgraph",
		Short: "An ordered index that libp2p peers hold together",
		Long: `An ordered index that libp2p peers hold together: publish names on any peer,
and list them in order, by prefix or by range, from any other.

Exit status: 0 done, 1 failed, 2 wrong usage or a wrong setting, 3 the answer is partial,
4 not found, 5 a condition failed, 6 the write is stored here and will be delivered.`,
		Example: `  skipgraph demo
  skipgraph daemon &
  skipgraph put photos/2026/rome.jpg bafy…
  skipgraph list photos/`,
		Version:       release.Version(),
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			if proof, _ := cmd.Flags().GetBool("proof"); proof {
				p.json = true // the one form that keeps every byte
			}
			err := cmp.Or(p.checkCommon(cmd.Flags()), cmd.ValidateFlagGroups())
			p.started = err == nil
			return err
		},
	}
	root.SetOut(p.stdout)
	root.SetErr(p.stderr)
	root.SetFlagErrorFunc(explainFlagError)
	flags := root.PersistentFlags()
	flags.StringVar(&p.dirFlag, "dir", "", "the peer's data `folder` (default $SKIPGRAPH_DIR, else among the user's data)")
	flags.DurationVar(&p.timeout, "timeout", api.DefaultTimeout, "give up after waiting this long without progress")
	flags.BoolVar(&p.json, "json", false, "print one JSON object a line")

	cobra.EnableCommandSorting = false
	addGroup(root, "Try it:", p.whileRead(p.demoCommand()), p.whileRead(p.simCommand()))
	addGroup(root, "Records:", p.putCommand(), p.getCommand(), p.deleteCommand(), p.listCommand(), p.importCommand(), exportCommand(p), p.whileRead(p.watchCommand()), changesCommand(p), p.verifyCommand())
	addGroup(root, "Peers:", p.daemonCommand(), p.statusCommand(), p.peersCommand(), p.publishersCommand(), p.evictCommand(), p.checkCommand(), p.recoverCommand(), p.asideCommand(), p.leaveCommand())
	addGroup(root, "Private networks:", inviteCommand(p), invitesCommand(p), revokeCommand(p), settingsCommand(p))
	addGroup(root, "The data folder:", p.initCommand(), keyCommand(p), p.tokenCommand(), p.backupCommand(), p.restoreCommand())
	root.AddCommand(p.versionCommand())
	root.InitDefaultCompletionCmd()
	completion, _, _ := root.Find([]string{"completion"})
	// Cobra would print its help and succeed, and that help would be sourced as a script.
	completion.Args, completion.RunE = cobra.ArbitraryArgs, func(*cobra.Command, []string) error {
		return usagef("name a shell: bash, zsh, fish or powershell")
	}
	root.InitDefaultHelpCmd()
	help, _, _ := root.Find([]string{"help"})
	help.Args = func(_ *cobra.Command, topic []string) error {
		_, _, err := root.Find(topic)
		return err
	}
	return root
}

func (p *program) checkCommon(flags *pflag.FlagSet) error {
	if p.timeout <= 0 {
		return usagef("--timeout must be a positive duration, such as 30s")
	}
	return refuseEmpty(flags)
}

func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, command := range commands {
		command.GroupID = title
		root.AddCommand(command)
	}
}

func (p *program) dir() (folder.Dir, error) {
	if p.dirFlag != "" {
		return folder.Dir(p.dirFlag), nil
	}
	return folder.Default()
}

func (p *program) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  arguments(0, 0),
		RunE: func(*cobra.Command, []string) error {
			platform := runtime.GOOS + "/" + runtime.GOARCH
			if p.json {
				return printJSON(p.results, map[string]string{"version": release.Version(), "go": runtime.Version(), "platform": platform})
			}
			p.printf("skipgraph %s %s %s", release.Version(), runtime.Version(), platform)
			return nil
		},
	}
}
