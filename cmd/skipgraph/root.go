package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/skipgraph/skipgraph/internal/api"
	"github.com/skipgraph/skipgraph/internal/folder"
	"github.com/skipgraph/skipgraph/internal/row"
)

// program is what all commands share: the common flags, and where to print.
type program struct {
	dirFlag string
	timeout time.Duration
	json    bool

	stdin          io.Reader
	stdout, stderr io.Writer
	results        *row.Writer // lines for stdout
	scratch        []byte
	started        bool // the command line has been accepted
}

func (p *program) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "skipgraph",
		Short: "An ordered index that libp2p peers hold together",
		Long: `An ordered index that libp2p peers hold together: publish names on any peer,
and list them in order, by prefix or by range, from any other.

Exit status: 0 done, 1 failed, 2 wrong usage, 3 the answer is partial, 4 not found.`,
		Example: `  skipgraph demo
  skipgraph daemon &
  skipgraph put photos/2026/rome.jpg bafy…
  skipgraph list photos/`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			if p.timeout <= 0 {
				return usagef("--timeout must be a positive duration, such as 30s")
			}
			err := cmp.Or(refuseEmpty(cmd.Flags()), cmd.ValidateFlagGroups())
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
	addGroup(root, "Try it:", p.demoCommand(), p.simCommand())
	addGroup(root, "Records:", p.putCommand(), p.getCommand(), p.deleteCommand(), p.listCommand(), p.importCommand(), p.watchCommand())
	addGroup(root, "Peers:", p.daemonCommand(), p.statusCommand(), p.peersCommand(), p.checkCommand(), p.leaveCommand())
	addGroup(root, "The data folder:", p.initCommand(), p.backupCommand(), p.restoreCommand())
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

// say prints a message on standard error, after the results so far.
func (p *program) say(format string, args ...any) {
	_ = p.results.Flush()
	fmt.Fprintln(p.stderr, row.Defuse(fmt.Sprintf(format, args...)))
}

func (p *program) tell(message string) { p.say("%s", message) }

// printf prints a line of the result. Callers escape what came from others.
func (p *program) printf(format string, args ...any) {
	_ = p.results.Line(fmt.Appendf(nil, format, args...)) // the last Flush reports a failure
}

func (p *program) printRow(r row.Row) error {
	if p.json {
		p.scratch = r.AppendJSON(p.scratch[:0])
	} else {
		p.scratch = r.AppendPlain(p.scratch[:0])
	}
	return p.results.Line(p.scratch)
}

func printJSON[Result any](p *program, result Result) error {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(result); err != nil {
		return err
	}
	return p.results.Line(row.DefuseJSON(strings.TrimSuffix(text.String(), "\n")))
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

func (p *program) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  arguments(0, 0),
		RunE: func(*cobra.Command, []string) error {
			platform := runtime.GOOS + "/" + runtime.GOARCH
			if p.json {
				return printJSON(p, map[string]string{"version": version(), "go": runtime.Version(), "platform": platform})
			}
			p.printf("skipgraph %s %s %s", version(), runtime.Version(), platform)
			return nil
		},
	}
}
