package main

import (
	"context"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/daemon"
)

// action is a command's work, once it has a peer to ask.
type action func(ctx context.Context, client *api.Client, args []string) error

// viaDaemon has the command run its action on the data folder's daemon.
func (p *program) viaDaemon(cmd *cobra.Command, act action) *cobra.Command {
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		wait, _ := cmd.Flags().GetBool("wait") // only status has it
		return p.withDaemon(cmd.Context(), wait, func(client *api.Client) error { return act(cmd.Context(), client, args) })
	}
	return cmd
}

// withDaemon calls use with a client of the data folder's daemon. See [daemon.Connect] for expected.
func (p *program) withDaemon(ctx context.Context, expected bool, use func(*api.Client) error) error {
	dir, err := p.dir()
	if err != nil {
		return err
	}
	client, err := daemon.Connect(ctx, dir, p.timeout, expected)
	if err != nil {
		return err
	}
	defer client.Close()
	return use(client)
}

// viaAnyPeer is viaDaemon for a command that only reads. Told how to find a
// network, it asks as a client and needs no daemon.
func (p *program) viaAnyPeer(cmd *cobra.Command, act action) *cobra.Command {
	var s folder.Settings
	addDiscoveryFlags(cmd.Flags(), &s)
	askDaemon := p.viaDaemon(cmd, act).RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case len(s.Join) > 0 || len(s.Bootstrap) > 0 || s.Public || s.LAN:
			return daemon.WithClient(cmd.Context(), s, p.timeout, p.tell, func(client *api.Client) error {
				return act(cmd.Context(), client, args)
			})
		case s.Network != "" || s.PSKFile != "":
			return usagef("--network and --psk are for asking without a daemon, which also takes --join, --public, --bootstrap or --lan")
		}
		return askDaemon(cmd, args)
	}
	return cmd
}

func addDiscoveryFlags(flags *pflag.FlagSet, s *folder.Settings) {
	flags.StringVar(&s.Network, "network", "", "which index, by `name`; it separates networks and is no password")
	flags.Var(addresses{list: &s.Join, ofPeers: true}, "join", "`multiaddr` of a member to join through; repeat for more")
	flags.BoolVar(&s.Public, "public", false, "find the members in the public libp2p DHT, by the network's name")
	flags.Var(addresses{list: &s.Bootstrap, ofPeers: true}, "bootstrap", "`multiaddr` of an entry point of that DHT, in place of the built-in ones; implies --public")
	flags.BoolVar(&s.LAN, "lan", false, "find the members on the local network, by mDNS")
	flags.StringVar(&s.PSKFile, "psk", "", "`file` with the key of a private network, as from init --new-psk")
}
