package main

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	logging "github.com/ipfs/go-log/v2"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/node/release"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/daemon"
)

// maxReplicas is the bound of hybrid.WithReplicas.
const maxReplicas = 16

func (p *program) daemonCommand() *cobra.Command {
	var given folder.Settings
	var buckets bucketFlags
	cmd := &cobra.Command{
		Use:   "daemon",
		Short: "Run a peer",
		Long: `Runs a peer, and prints the command that another machine runs to join it.

A bare "daemon" resumes with the saved settings and peers. Any network flag, which
is any but those of the API, replaces all saved settings. Only --buckets and
--bucket-size, given alone, keep the rest: they convert a member of a hybrid network.

To change one setting at a time, keep them all in a file for --config. Variables such
as SKIPGRAPH_MAX_STORAGE overrule that file, and flags overrule both.
SIGTERM is a pause, with the records kept; SIGHUP reads --allow, --deny and --writers again.`,
		Example: `  skipgraph daemon --network photos --buckets
  skipgraph daemon --join /ip4/192.0.2.7/tcp/4001/p2p/12D3KooW…
  skipgraph daemon --network photos --public --hybrid
  skipgraph daemon --config /etc/skipgraph.toml`,
		Args: arguments(0, 0),
	}
	network := networkFlags(&given)
	cmd.Flags().SortFlags = false
	cmd.Flags().String("config", "", "TOML `file` of settings, with the names of these flags as keys")
	cmd.Flags().AddFlagSet(network)
	buckets.add(cmd.Flags())
	cmd.Flags().StringVar(&given.API, "api", "", "`host:port` of the HTTP API and page (default a free port on loopback, which is then remembered)")
	cmd.Flags().StringSliceVar(&given.APIOrigins, "api-origin", nil, "web `origin` that may read the API; repeat for more")
	cmd.Flags().StringSliceVar(&given.APIHosts, "api-host", nil, "a further `name` by which the API is reached, such as a container's; repeat for more")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		check := func() error { return cmp.Or(p.checkCommon(cmd.Flags()), normalize(&given, network), buckets.check()) }
		if err := (layers{flags: cmd.Flags(), check: check, note: p.tell, open: p.open}).load(); err != nil {
			return usageError{err}
		}
		dir, err := p.dir()
		if err != nil {
			return err
		}
		settings := given
		if !anyChanged(network) && !cmd.Flags().Changed("config") {
			if settings, err = resumed(dir, given); err != nil {
				return err
			}
		}
		buckets.apply(&settings, dir)
		reload := make(chan os.Signal, 1)
		signal.Notify(reload, syscall.SIGHUP)
		signal.Ignore(syscall.SIGPIPE) // a peer outlives whatever reads its log
		if os.Getenv("GOLOG_LOG_LEVEL") == "" {
			_ = logging.SetLogLevel("skipgraph", "info")
			_ = logging.SetLogLevel("skipgraph/streams", "warn") // which is every ban
		}
		return daemon.Run(cmd.Context(), daemon.Config{
			Dir: dir, Settings: settings, Version: release.Version(), Reload: reload, Say: p.tell,
			WayBack: func(replaced folder.Settings) string { return p.wayBack(replaced, cmd.Flags().Changed("config")) },
			Started: func(started daemon.Started) { p.printStarted(started, settings) },
		})
	}
	return cmd
}

func networkFlags(s *folder.Settings) *pflag.FlagSet {
	flags := pflag.NewFlagSet("network", pflag.ContinueOnError)
	flags.SortFlags = false
	addDiscoveryFlags(flags, s)
	flags.BoolVar(&s.DHTClient, "dht-client", false, "use the DHT of --public or --bootstrap without serving it")
	flags.Var(addresses{list: &s.Listen}, "listen", "`multiaddr` to listen on (default TCP and QUIC on all interfaces, on a port that is then remembered)")
	flags.Var(addresses{list: &s.Announce}, "announce", "`multiaddr` to give out in place of those listened on")
	flags.StringVar(&s.TLSCertFile, "tls-cert", "", "PEM `file` with the certificate for a --listen address that ends in /tls/ws")
	flags.StringVar(&s.TLSKeyFile, "tls-key", "", "PEM `file` with that certificate's key")
	flags.BoolVar(&s.Relay, "relay", false, "relay, without caps, for members that are behind a NAT")
	flags.BoolVar(&s.Gateway, "gateway", false, "run queries, watches and publishes for thin clients, such as web pages")
	flags.BoolVar(&s.Hybrid, "hybrid", false, "found the network with hybrid placement, so that records outlive their publisher")
	flags.IntVar(&s.Replicas, "replicas", 0, "`number` of copies of each record (default 3); implies --hybrid")
	flags.BoolVar(&s.Client, "client", false, "query, and in a hybrid network publish, but host nothing")
	flags.StringVar(&s.AllowFile, "allow", "", "`file` of the only peer IDs to deal with")
	flags.StringVar(&s.DenyFile, "deny", "", "`file` of peer IDs to exclude")
	flags.StringVar(&s.WritersFile, "writers", "", "`file` of the only peer IDs that may publish; anybody may read")
	flags.DurationVar(&s.MaxTTL, "max-ttl", 0, "records must expire, and within this long")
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
	if network.Changed("replicas") && (s.Replicas < 1 || s.Replicas > maxReplicas) {
		return fmt.Errorf("--replicas must be at least 1 and at most %d", maxReplicas)
	}
	if s.MaxRecordsPerPublisher < 0 {
		return errors.New("--max-records-per-publisher cannot be negative")
	}
	if s.MaxTTL < 0 {
		return errors.New("--max-ttl cannot be negative")
	}
	_, port, splitErr := net.SplitHostPort(cmp.Or(s.API, daemon.DefaultAPI))
	if _, err := net.LookupPort("tcp", port); err != nil || splitErr != nil {
		return errors.New("--api takes a host and a port, such as 127.0.0.1:8080")
	}
	for i, origin := range s.APIOrigins {
		if s.APIOrigins[i], err = api.ParseOrigin(origin); err != nil {
			return err
		}
	}
	for i, host := range s.APIHosts {
		if s.APIHosts[i], err = api.ParseHost(host); err != nil {
			return err
		}
	}
	for _, path := range []*string{&s.PSKFile, &s.AllowFile, &s.DenyFile, &s.WritersFile, &s.TLSCertFile, &s.TLSKeyFile} {
		if *path == "" {
			continue
		}
		if *path, err = filepath.Abs(*path); err != nil {
			return err
		}
	}
	return nil
}

// resumed returns the saved settings, with the API's flags laid over them.
func resumed(dir folder.Dir, given folder.Settings) (folder.Settings, error) {
	saved, err := dir.Settings()
	saved.API = cmp.Or(given.API, saved.API)
	if given.APIOrigins != nil {
		saved.APIOrigins = given.APIOrigins
	}
	if given.APIHosts != nil {
		saved.APIHosts = given.APIHosts
	}
	return saved, err
}

func (p *program) wayBack(replaced folder.Settings, hasConfig bool) string {
	command := p.suggest(strings.Join(append([]string{"daemon"}, flagsOf(replaced)...), " "))
	message := "these settings replace all the saved ones; to go back, stop this daemon and run " + command
	if !hasConfig {
		message += "; to change one setting at a time, keep them all in a file for --config"
	}
	return message
}

// flagsOf returns the words of a command line that gives these settings.
func flagsOf(s folder.Settings) (words []string) {
	var bound folder.Settings
	flags := networkFlags(&bound)
	flags.IntVar(&bound.Buckets, "bucket-size", 0, "")
	flags.StringVar(&bound.API, "api", "", "")
	bound = s
	flags.VisitAll(func(flag *pflag.Flag) {
		switch value := flag.Value.String(); {
		case value == flag.DefValue:
		case flag.Value.Type() == "bool":
			words = append(words, "--"+flag.Name)
		default:
			words = append(words, "--"+flag.Name, shellWord(value))
		}
	})
	if s.NoBuckets {
		words = append(words, "--buckets=false")
	}
	for _, origin := range s.APIOrigins {
		words = append(words, "--api-origin", shellWord(origin))
	}
	for _, host := range s.APIHosts {
		words = append(words, "--api-host", shellWord(host))
	}
	return words
}

func (p *console) printStarted(started daemon.Started, s folder.Settings) {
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
