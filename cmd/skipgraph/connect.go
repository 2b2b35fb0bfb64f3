package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/daemon"
	"github.com/skipgraph/skipgraph/internal/program/settings"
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
	client.As = p.as
	return use(client)
}

// viaAnyPeer is viaDaemon for a command that only reads. Told how to find a
// network, it asks as a client and needs no daemon.
func (p *program) viaAnyPeer(cmd *cobra.Command, act action) *cobra.Command {
	flags := settings.ClientFlags(cmd.Flags())
	askDaemon := p.viaDaemon(cmd, act).RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		given, err := flags.OfClient(os.Getenv)
		if err != nil {
			return usageError{err}
		}
		local, _ := cmd.Flags().GetBool("local")
		if local && !given.OnlyInEnvironment() {
			return usagef("--local reads the mirror of this folder's daemon, so it takes no flag that finds a network")
		}
		if local || p.daemonHasJoined(given) {
			return askDaemon(cmd, args)
		}
		cfg, err := given.Over(nil).Config() // the folder's settings are its daemon's alone
		switch {
		case err != nil:
			return err
		case cfg.FindsMembers():
			return daemon.WithClient(cmd.Context(), cfg.Config, p.timeout, p.tell, func(client *api.Client) error {
				return act(cmd.Context(), client, args)
			})
		case cfg.Network != "" || cfg.PSKFile != "":
			return usagef("--network and --psk are for asking without a daemon, which also takes --join, --public, --bootstrap or --lan")
		}
		return askDaemon(cmd, args)
	}
	return cmd
}

// daemonHasJoined reports whether all that is given is the variable with which the folder's running
// daemon was started, as in its container. That daemon is then the peer to ask.
func (p *program) daemonHasJoined(given settings.Given) bool {
	dir, err := p.dir()
	if err != nil || !given.OnlyInEnvironment() || !dir.Locked() {
		return false
	}
	saved, err := settings.Saved(dir)
	return err == nil && given.JoinsAs(saved)
}
