package main

import (
	"cmp"
	"errors"
	"math"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"reflect"
	"syscall"

	"github.com/dustin/go-humanize"
	logging "github.com/ipfs/go-log/v2"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/internal/api"
	"github.com/skipgraph/skipgraph/internal/daemon"
	"github.com/skipgraph/skipgraph/internal/folder"
)

func (p *program) daemonCommand() *cobra.Command {
	var given folder.Settings
	cmd := &cobra.Command{
		Use:   "daemon",
		Short: "Run a peer",
		Long: `Runs a peer, and prints the command that another machine runs to join it.

A bare "daemon" resumes with the saved settings and peers. Any network flag, which
is any but --api and --api-origin, replaces all saved settings. SIGTERM is a pause,
with the records kept; SIGHUP reads --allow and --deny again.`,
		Example: `  skipgraph daemon --network photos
  skipgraph daemon --join /ip4/192.0.2.7/tcp/4001/p2p/12D3KooW…
  skipgraph daemon --network photos --public --hybrid`,
		Args: arguments(0, 0),
	}
	network := networkFlags(&given)
	cmd.Flags().SortFlags = false
	cmd.Flags().AddFlagSet(network)
	cmd.Flags().StringVar(&given.API, "api", "", "`host:port` of the HTTP API and page (default a free port on loopback)")
	cmd.Flags().StringSliceVar(&given.APIOrigins, "api-origin", nil, "web `origin` that may read the API; repeat for more")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := normalize(&given, network); err != nil {
			return usageError{err}
		}
		dir, err := p.dir()
		if err != nil {
			return err
		}
		settings, err := p.chooseSettings(dir, given, anyChanged(network))
		if err != nil {
			return err
		}
		reload := make(chan os.Signal, 1)
		signal.Notify(reload, syscall.SIGHUP)
		signal.Ignore(syscall.SIGPIPE) // a peer outlives whatever reads its log
		if os.Getenv("GOLOG_LOG_LEVEL") == "" {
			_ = logging.SetLogLevel("skipgraph", "info")
		}
		return daemon.Run(cmd.Context(), daemon.Config{
			Dir: dir, Settings: settings, Version: version(), Reload: reload, Say: p.tell,
			Started: func(started daemon.Started) { p.printStarted(started, settings) },
		})
	}
	return cmd
}

func networkFlags(s *folder.Settings) *pflag.FlagSet {
	flags := pflag.NewFlagSet("network", pflag.ContinueOnError)
	flags.SortFlags = false
	addDiscoveryFlags(flags, s)
	flags.StringSliceVar(&s.Listen, "listen", nil, "`multiaddr` to listen on (default TCP and QUIC on all interfaces, on a port that is then remembered)")
	flags.StringSliceVar(&s.Announce, "announce", nil, "`multiaddr` to give out in place of those listened on")
	flags.BoolVar(&s.Relay, "relay", false, "relay, without caps, for members that are behind a NAT")
	flags.BoolVar(&s.Hybrid, "hybrid", false, "found the network with hybrid placement, so that records outlive their publisher")
	flags.IntVar(&s.Replicas, "replicas", 0, "`number` of copies of each record (default 3); implies --hybrid")
	flags.BoolVar(&s.Client, "client", false, "query, and in a hybrid network publish, but host nothing")
	flags.StringVar(&s.AllowFile, "allow", "", "`file` of the only peer IDs to deal with")
	flags.StringVar(&s.DenyFile, "deny", "", "`file` of peer IDs to exclude")
	flags.BoolVar(&s.NamesUnderPublisher, "names-under-publisher", false, "every name must begin with its publisher's ID and a slash")
	flags.IntVar(&s.MaxRecordsPerPublisher, "max-records-per-publisher", 0, "host at most this `number` of any one publisher's records")
	flags.Var((*byteSize)(&s.MaxStorage), "max-storage", "store at most this much, such as 500MB or 2GiB")
	return flags
}

func anyChanged(flags *pflag.FlagSet) (changed bool) {
	flags.VisitAll(func(flag *pflag.Flag) { changed = changed || flag.Changed })
	return changed
}

// normalize checks what only the flags can get wrong, and makes the settings
// mean the same from any working directory.
func normalize(s *folder.Settings, network *pflag.FlagSet) (err error) {
	if network.Changed("replicas") && s.Replicas < 1 {
		return errors.New("--replicas must be at least 1")
	}
	if s.MaxRecordsPerPublisher < 0 {
		return errors.New("--max-records-per-publisher cannot be negative")
	}
	if _, _, err := net.SplitHostPort(cmp.Or(s.API, daemon.DefaultAPI)); err != nil {
		return errors.New("--api takes a host and a port, such as 127.0.0.1:8080")
	}
	for i, origin := range s.APIOrigins {
		if s.APIOrigins[i], err = api.ParseOrigin(origin); err != nil {
			return err
		}
	}
	for flag, path := range map[string]*string{"psk": &s.PSKFile, "allow": &s.AllowFile, "deny": &s.DenyFile} {
		if !network.Changed(flag) {
			continue
		}
		// An unset shell variable must not open a network that was meant to be closed.
		if *path == "" {
			return errors.New("--" + flag + " is empty; name a file, or leave the flag out")
		}
		if *path, err = filepath.Abs(*path); err != nil {
			return err
		}
	}
	return nil
}

func (p *program) chooseSettings(dir folder.Dir, given folder.Settings, replace bool) (folder.Settings, error) {
	saved, err := dir.Settings()
	if replace {
		if err == nil && !reflect.ValueOf(saved).IsZero() && !reflect.DeepEqual(saved, given) && !dir.Locked() {
			p.say("these flags replace all saved settings")
		}
		return given, nil
	}
	saved.API = cmp.Or(given.API, saved.API)
	if given.APIOrigins != nil {
		saved.APIOrigins = given.APIOrigins
	}
	return saved, err
}

func (p *program) printStarted(started daemon.Started, s folder.Settings) {
	if p.json {
		_ = printJSON(p, started)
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

// byteSize is a flag such as 500MB.
type byteSize int64

func (b *byteSize) Type() string { return "size" }

func (b *byteSize) String() string { return humanize.Comma(int64(*b)) }

func (b *byteSize) Set(text string) error {
	size, err := humanize.ParseBytes(text)
	if err != nil || size > math.MaxInt64 {
		return errors.New("not a size such as 500MB or 2GiB")
	}
	*b = byteSize(size)
	return nil
}
