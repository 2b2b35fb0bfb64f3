package main

import (
	"errors"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/dustin/go-humanize/english"
	logging "github.com/ipfs/go-log/v2"
	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/node/release"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/daemon"
	"github.com/skipgraph/skipgraph/internal/program/settings"
	"github.com/skipgraph/skipgraph/overlay"
)

func (p *program) daemonCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "daemon",
		Short: "Run a peer",
		Long: `Runs a peer. A new network is private: this peer is its admin, and others join with a
ticket. On a terminal the first start prints the command that joins it; "invite" makes
more tickets. With --open, --psk, --allow or --writers a new network needs no ticket.

Settings are saved, so a bare "daemon" resumes. A flag, or a variable such as
SKIPGRAPH_MAX_STORAGE, changes that one setting, and --reset returns one to its default.
A --config file holds them all; variables overrule it, and flags overrule both.
Only --reset drops --psk, --allow, --deny or --writers. A wrong setting is exit status 2.

SIGTERM is a pause, with the records kept; SIGHUP reads --allow, --deny and --writers again.`,
		Example: `  skipgraph daemon --network photos
  SKIPGRAPH_JOIN=skipgraph1… skipgraph daemon
  skipgraph daemon --open --network commons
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
		defer collectSeldom()()
		err = daemon.Run(cmd.Context(), daemon.Config{
			Dir: dir, Given: given, Version: release.Version(), Reload: reload, Say: p.tell, Started: p.printStarted,
			FirstTicket: isTerminal(p.stdout) && !p.json, // anything else may be a log
		})
		if _, wrong := errors.AsType[*settings.Error](err); wrong { // so that a supervisor gives up
			return usageError{err}
		}
		return err
	}
	return cmd
}

func (p *program) printStarted(started daemon.Started, s settings.Config) {
	if p.json {
		_ = printJSON(p.results, started)
		return
	}
	p.say("peer %s of the network %q, which is %s", started.ID, started.Network, started.Kind)
	p.say("page and HTTP API at %s", started.API)
	if started.Kind == api.Private || s.PSKFile != "" || s.AllowFile != "" {
		p.say("they need the token: %s prints a link that opens the page", p.suggest("status"))
	}
	if started.Metrics != "" {
		p.say("metrics at %s", started.Metrics)
	}
	if started.Routing != "" {
		p.say("IPFS routing at %s", started.Routing)
	}
	switch {
	case started.Ticket != "":
		p.say("this peer is the admin, and its ticket below is a secret; %s makes more", p.suggest("invite"))
		p.printJoin("SKIPGRAPH_JOIN="+started.Ticket+" skipgraph daemon", sharedFile{"--psk", s.PSKFile})
	case started.Role == overlay.RoleAdmin:
		p.say("to add a machine, run %s here, and `SKIPGRAPH_JOIN=TICKET skipgraph daemon` there", p.suggest("invite"))
	case started.Kind == api.Open && !s.Client && len(started.Addrs) > 0:
		p.printJoin("skipgraph daemon --join "+started.Addrs[0],
			sharedFile{"--psk", s.PSKFile}, sharedFile{"--allow", s.AllowFile}, sharedFile{"--writers", s.WritersFile})
	}
}

// sharedFile is one that every member needs a copy of, if its path is set.
type sharedFile struct{ flag, path string }

func (p *console) printJoin(command string, files ...sharedFile) {
	var names []string
	for _, file := range files {
		if file.path == "" {
			continue
		}
		name := shellWord(filepath.Base(file.path))
		names, command = append(names, name), command+" "+file.flag+" "+name
		if file.flag == "--allow" {
			p.say("a new member's ID, which `skipgraph init` prints, must first be in every member's %s; SIGHUP reads that again", name)
		}
	}
	if len(names) > 0 {
		p.say("to join, copy %s to another machine, and run there:", english.WordSeries(names, "and"))
	} else {
		p.say("to join, run on another machine:")
	}
	p.printf("%s", command)
}
