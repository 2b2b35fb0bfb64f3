package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

func (p *program) peersCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "peers [ID]",
		Short: "List the members and how many records each hosts, or find one peer",
		Long: `Lists the members, and how many records each hosts. --long adds the round trip, the
release, the last contact and the addresses. With an ID it prints those for one peer,
which may be a running client that has published.`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				return checkPeerID(args[0])
			}
			return arguments(0, 1)(cmd, args)
		},
	}
	cmd.Flags().BoolVar(&p.long, "long", false, "add the round trip, the release, the last contact and the addresses")
	return p.viaAnyPeer(cmd, func(ctx context.Context, client *api.Client, args []string) (err error) {
		var peers api.Peers
		if p.long || len(args) > 0 {
			peers, err = client.Contacts(ctx, optional(args, 0))
		} else {
			peers, err = client.Peers(ctx)
		}
		for _, member := range peers.Peers {
			switch {
			case p.json:
				err = errors.Join(err, printJSON(p.results, member))
			case member.Hosted == nil:
				p.printf("%s\t%s%s", member.ID, member.Health, contactColumns(member.Contact))
			default:
				p.printf("%s\t%d%s", member.ID, *member.Hosted, contactColumns(member.Contact))
			}
		}
		for _, member := range peers.Lost {
			if member.Reason != "" {
				p.say("lost: %s is running, but %s", member.ID, member.Reason)
			} else {
				p.say("lost: %s", member.ID)
			}
		}
		return err
	})
}

func contactColumns(c api.Contact) string {
	if c.Addrs == nil {
		return ""
	}
	roundTrip, last := "-", "never"
	if c.RoundTrip != nil {
		roundTrip = fmt.Sprintf("%.2fms", *c.RoundTrip)
	}
	if !c.LastContact.IsZero() {
		last = c.LastContact.Format(time.RFC3339)
	}
	return fmt.Sprintf("\t%s\t%s\t%s\t%s", roundTrip, row.Escape(cmp.Or(c.Release, "-")), last, row.Escape(cmp.Or(strings.Join(c.Addrs, ","), "-")))
}

func (p *program) publishersCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "publishers",
		Short: "List who uses this peer's space",
		Long: `Prints each publisher that has something stored here, the largest first: its ID, its
records, the bytes that they and its tombstones count for, and whether it is denied.`,
		Args: arguments(0, 0),
	}
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, _ []string) error {
		publishers, err := client.Publishers(ctx)
		for _, u := range publishers {
			switch {
			case p.json:
				err = errors.Join(err, printJSON(p.results, u))
			case u.Denied:
				p.printf("%s\t%d\t%d\tdenied", u.Publisher, u.Records, u.Bytes)
			default:
				p.printf("%s\t%d\t%d", u.Publisher, u.Records, u.Bytes)
			}
		}
		return err
	})
}

func (p *program) evictCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "evict ID",
		Short: "Free the space of a denied publisher",
		Long: `Deletes all that a publisher has stored on this peer. It must be denied here, by --deny,
--allow or --writers, or the other hosts would send its records again. Run it on each host.`,
		Args: func(cmd *cobra.Command, args []string) error {
			return cmp.Or(arguments(1, 1)(cmd, args), checkPeerID(optional(args, 0)))
		},
	}
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, args []string) error {
		done := p.showProgress(ctx, "evicting", ofPublisher(client, args[0]))
		freed, err := client.Evict(ctx, args[0])
		done()
		switch {
		case err != nil:
			return err
		case p.json:
			return printJSON(p.results, freed)
		}
		p.say("evicted %s and %s, which counted for %s",
			english.Plural(freed.Records, "record", ""), english.Plural(freed.Tombstones, "tombstone", ""), humanize.Bytes(uint64(freed.Bytes)))
		return nil
	})
}
