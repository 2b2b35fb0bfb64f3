package main

import (
	"context"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/daemon"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

func (p *program) statusCommand() *cobra.Command {
	var wait bool
	cmd := &cobra.Command{Use: "status", Short: "Describe this peer", Args: arguments(0, 0)}
	cmd.Flags().BoolVar(&wait, "wait", false, "wait until the daemon has started and is ready")
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, _ []string) error {
		status, err := client.Status(ctx, wait)
		if err != nil {
			return err
		}
		if p.json {
			return printJSON(p.results, status)
		}
		p.printStatus(status)
		return nil
	})
}

func (p *console) printStatus(s api.Status) {
	field := func(label string, values ...string) {
		for _, value := range values {
			if value != "" {
				p.printf("%-13s%s", label, row.Escape(value))
				label = ""
			}
		}
	}
	state, placement := "ready", s.Placement
	if !s.Ready {
		state = "not ready"
	}
	if s.Client {
		state += ", as a client"
	}
	if s.Replicas > 0 {
		placement += fmt.Sprintf(", %d replicas", s.Replicas)
	}
	if s.BucketSize > 0 {
		placement += fmt.Sprintf(", in buckets of up to %d records", s.BucketSize)
	}
	field("id", s.ID)
	field("state", state, s.Fault, s.Waiting)
	field("network", s.Network)
	field("placement", placement)
	field("members", fmt.Sprint(s.Members))
	field("silent", s.Suspects...)
	field("lost", s.Lost...)
	for _, m := range s.Mismatches {
		field("mismatch", m.ID+": "+m.Reason)
	}
	field("records", fmt.Sprintf("%d hosted, %d published, %s", s.Hosted, s.Published, humanize.Bytes(uint64(s.BytesStored))))
	if s.BucketSize > 0 {
		field("buckets", fmt.Sprintf("%d hosted", s.Buckets))
	}
	if s.Unconverted > 0 {
		field("converting", english.Plural(s.Unconverted, "record", "")+" left to sort into buckets")
	}
	if s.GatewayClients > 0 {
		field("gateway", english.Plural(s.GatewayClients, "client", "")+", "+english.Plural(s.GatewayWatches, "watch", ""))
	}
	field("graph", fmt.Sprintf("%d links, %d nodes pending, %d repairs", s.Links, s.Pending, s.Repairs))
	field("traffic", fmt.Sprintf("%s sent, %s received", humanize.Bytes(s.BytesSent), humanize.Bytes(s.BytesReceived)))
	field("reachability", s.Reachability)
	field("addrs", s.Addrs...)
	field("api", s.API)
}

func (p *program) leaveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "leave",
		Short: "Hand over, leave the network and stop the daemon",
		Long: `Takes the peer out of its network. Under owner placement its records leave the index
with it; under hybrid placement it first hands its replicas over. Its own records
stay in the data folder, and starting a daemon there publishes them again. To pause
a peer instead, stop its daemon.`,
		Args: arguments(0, 0),
	}
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, _ []string) error {
		before, err := client.Status(ctx, false)
		if err != nil {
			return err
		}
		done := p.showProgress(ctx, "leaving", ofStatus(client, func(s api.Status) string {
			return fmt.Sprintf("%d records and %d links are still here", s.Hosted, s.Links)
		}))
		err = client.Leave(ctx)
		if done(); err != nil {
			return err
		}
		dir, err := p.dir()
		if err == nil {
			err = daemon.AwaitStop(ctx, dir, p.timeout)
		}
		if err == nil {
			p.sayLeft(before, dir)
		}
		return err
	})
}

func (p *console) sayLeft(before api.Status, dir folder.Dir) {
	p.say("left the network; the daemon has stopped")
	if away := len(before.Suspects); before.Replicas > 0 && before.Hosted > 0 && before.Members-away <= 1 {
		holds := "holds"
		if away+len(before.Lost) > 0 {
			holds = "may hold"
		}
		p.say("it was the last member, so nobody took its replicas: %s %s the only copy", dir, holds)
	}
	p.say("its records stay in %s, and starting a daemon there publishes them again", dir)
}
