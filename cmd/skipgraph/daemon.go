package main

import (
	"errors"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	logging "github.com/ipfs/go-log/v2"
	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/node/release"
	"github.com/skipgraph/skipgraph/internal/program/daemon"
	"github.com/skipgraph/skipgraph/internal/program/settings"
)

func (p *program) daemonCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "daemon",
		Short: "Run a peer",
		Long: `Runs a peer, and prints the command that another machine runs to join it.

Settings are saved, so a bare "daemon" resumes. A flag, or a variable such as
SKIPGRAPH_MAX_STORAGE, changes that one setting, and --reset returns one to its default.
A --config file holds them all; variables overrule it, and flags overrule both.
Only --reset drops --psk, --allow, --deny or --writers. A wrong setting is exit status 2.

SIGTERM is a pause, with the records kept; SIGHUP reads --allow, --deny and --writers again.`,
		Example: `  skipgraph daemon --network photos
  skipgraph daemon --join /ip4/192.0.2.7/tcp/4001/p2p/12D3KooW…
  skipgraph daemon --max-storage 20GB --reset max-ttl
  skipgraph daemon --config /etc/skipgraph.toml`,
		Args: arguments(0, 0),
	}
	cmd.Flags().SortFlags = false
	flags := settings.DaemonFlags(cmd.Flags())
	setOther := func(name, value string) error {
		if err := cmd.Flags().Set(name, value); err != nil {
			return explainValue(err)
		}
		return p.checkCommon(cmd.Flags())
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		given, err := flags.Load(settings.Sources{Environment: os.Environ(), Open: p.open, SetOther: setOther, Note: p.tell})
		if err != nil {
			return usageError{err}
		}
		dir, err := p.dir()
		if err != nil {
			return err
		}
		reload := make(chan os.Signal, 1)
		signal.Notify(reload, syscall.SIGHUP)
		signal.Ignore(syscall.SIGPIPE) // a peer outlives whatever reads its log
		if os.Getenv("GOLOG_LOG_LEVEL") == "" {
			_ = logging.SetLogLevel("skipgraph", "info")
			_ = logging.SetLogLevel("skipgraph/streams", "warn") // which is every ban
		}
		err = daemon.Run(cmd.Context(), daemon.Config{
			Dir: dir, Given: given, Version: release.Version(), Reload: reload, Say: p.tell, Started: p.printStarted,
		})
		if _, wrong := errors.AsType[*settings.Error](err); wrong { // so that a supervisor gives up
			return usageError{err}
		}
		return err
	}
	return cmd
}

func (p *console) printStarted(started daemon.Started, s settings.Config) {
	if p.json {
		_ = printJSON(p.results, started)
		return
	}
	p.say("peer %s of the network %q", started.ID, started.Network)
	p.say("page and HTTP API at %s", started.API)
	if s.Client || len(started.Addrs) == 0 {
		return
	}
	join := "skipgraph daemon --join " + started.Addrs[0]
	if s.PSKFile != "" {
		join += " --psk " + filepath.Base(s.PSKFile)
		p.say("to join, copy the key file to another machine, and run there:")
	} else {
		p.say("to join, run on another machine:")
	}
	p.printf("%s", join)
}
