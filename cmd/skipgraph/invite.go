package main

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

func inviteCommand(p *program) *cobra.Command {
	var terms api.Terms
	cmd := &cobra.Command{
		Use:   "invite",
		Short: "Print a ticket that lets a machine join",
		Long: `Prints a new ticket. It is a secret: whoever has it gets in, on any number of machines,
until it is revoked. Only an admin may invite.

  reader   reads and watches
  writer   also publishes, under its --prefix if it has one; it hosts nothing
  host     also hosts, relays and can be a gateway

A ticket with --as carries that signing key, and its peer writes with it. From then on the
key writes only through tickets that carry it, and on an admin's machine.`,
		Example: `  skipgraph invite --label attic
  skipgraph invite --role writer --prefix guests/ --expires 720h
  skipgraph invite --role writer --label phone --as alice`,
		Args: arguments(0, 0),
		PreRunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("prefix") && terms.Prefix == "" {
				return usagef("--prefix is empty; leave it out for a ticket that may publish any name")
			}
			return nil
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&terms.Role, "role", "", "`reader|writer|host` (default host)")
	flags.StringVar(&terms.Label, "label", "", "the `name` by which to revoke it (default a made-up one)")
	flags.StringVar(&terms.Prefix, "prefix", "", "the `text` with which a writer's names must begin")
	flags.DurationVar(&terms.Expires, "expires", 0, "end a reader's or a writer's ticket after this long (default never)")
	flags.StringVar(&terms.As, "as", "", "a signing `key` for the ticket to carry")
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, _ []string) error {
		invite, err := client.Admin().Invite(ctx, terms)
		switch {
		case err != nil:
			return err
		case p.json:
			return printJSON(p.results, invite)
		}
		p.printf("%s", invite.Ticket)
		p.say("that is a %s's ticket, and a secret; join with `SKIPGRAPH_JOIN=TICKET skipgraph daemon`, and end it with %s", invite.Role, p.suggest("revoke", invite.Label))
		return nil
	})
}

func invitesCommand(p *program) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "invites",
		Short: "List the tickets, and the peers seen with each",
		Long: `Prints each ticket's label, role, state, prefix and signing key, and the peers seen with
it. It prints no ticket: one that is lost cannot be shown again. Only an admin may.`,
		Args: arguments(0, 0),
	}
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, _ []string) error {
		passes, err := client.Admin().Invites(ctx)
		for _, pass := range passes {
			if p.json {
				err = errors.Join(err, printJSON(p.results, pass))
				continue
			}
			p.printf("%s\t%s\t%s\t%s\t%s\t%s", row.Escape(pass.Label), pass.Role, stateOf(pass),
				cmp.Or(row.Escape(pass.Prefix), "-"), cmp.Or(pass.Publisher, "-"), cmp.Or(strings.Join(pass.Peers, ","), "-"))
		}
		return err
	})
}

func stateOf(pass api.Pass) string {
	switch {
	case pass.Revoked:
		return "revoked"
	case pass.Expires.IsZero():
		return "valid"
	case time.Now().Before(pass.Expires):
		return "until " + pass.Expires.Format(time.RFC3339)
	}
	return "expired"
}

func revokeCommand(p *program) *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:   "revoke LABEL",
		Short: "End a ticket, for good",
		Long: `Shuts out every machine that has the ticket, and prints the IDs of those that were seen
with it. Hosts among them are replaced. What they published stays, unless you also deny
the publisher with "settings deny". Only an admin may revoke, and an admin cannot be revoked.

If a bucket would lose its quorum, nothing is revoked without --force.`,
		Args: arguments(1, 1),
	}
	cmd.Flags().BoolVar(&force, "force", false, "revoke although a bucket loses its quorum, and will need recover")
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, args []string) error {
		pass, err := client.Admin().Revoke(ctx, args[0], force)
		switch {
		case err != nil:
			return err
		case p.json:
			return printJSON(p.results, pass)
		}
		for _, id := range pass.Peers {
			p.printf("%s", id)
		}
		p.say("revoked %q, which was seen on %s; what was published with it stays", pass.Label, english.Plural(len(pass.Peers), "machine", ""))
		return nil
	})
}
