package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/protocol"
)

// arguments accepts from least to most arguments, and otherwise shows the usage line.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return usagef("an argument is missing: %s", cmd.UseLine())
		case len(args) > most && hasTicketFlag(cmd): // so the argument may be a piece of it
			return usagef("there is an argument too many; a ticket that is wrapped over lines must be in quotes")
		case len(args) > most:
			return usagef("unexpected argument %q: %s", args[most], cmd.UseLine())
		}
		return nil
	}
}

func hasTicketFlag(cmd *cobra.Command) bool {
	join := cmd.Flags().Lookup("join")
	return join != nil && access.IsTicket(join.Value.String())
}

// optional returns the argument at i, or "" if there is none.
func optional(args []string, i int) string {
	if i < len(args) {
		return args[i]
	}
	return ""
}

func checkName(name string) error {
	if name == "" {
		return usagef("NAME is empty; a name is 1 to %d bytes", protocol.MaxName)
	}
	return protocol.CheckName(name)
}

// neverEmpty are the flags where an unset shell variable would choose another
// peer, network, set of settings, publisher or role.
var neverEmpty = []string{"dir", "network", "new-psk", "config", "as", "role", "label"}

func refuseEmpty(flags *pflag.FlagSet) error {
	for _, name := range neverEmpty {
		if flags.Changed(name) && flags.Lookup(name).Value.String() == "" {
			return usagef("--%s is empty; give it a value, or leave the flag out", name)
		}
	}
	return nil
}
