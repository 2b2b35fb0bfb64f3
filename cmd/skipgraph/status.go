package main

import (
	"context"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/daemon"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
)

func (p *program) statusCommand() *cobra.Command {
	var wait bool
	cmd := &cobra.Command{Use: "status", Short: "Describe this peer", Args: arguments(0, 0)}
	cmd.Flags().BoolVar(&wait, "wait", false, "wait until the daemon has started, holds all that it should, and has brought its mirrors in step")
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, _ []string) error {
		status, err := client.Status(ctx, wait)
		if err != nil {
			return err
		}
		if p.json {
			return printJSON(p.results, status)
		}
		p.printStatus(status)
		p.field("page", client.PageURL(status))
		return nil
	})
}

// field prints a line for each value that is not empty, the first with the label.
func (p *console) field(label string, values ...string) {
	for _, value := range values {
		if value != "" {
			p.printf("%-13s%s", label, row.Escape(value))
			label = ""
		}
	}
}

func (p *program) printStatus(s api.Status) {
	state, placement := "ready", s.Placement
	if !s.Ready {
		state = "not ready"
	}
	if s.CatchingUp && s.NoQuorum == 0 && s.Fault == "" {
		state += ", catching up"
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
	p.field("id", s.ID)
	p.field("state", state, s.Fault, p.aimHints(s.Waiting))
	p.field("network", s.Network)
	p.field("kind", string(s.Kind))
	p.field("role", describeRole(s))
	if hasOtherPublisher(s) {
		p.field("publisher", s.Publisher)
	}
	p.field("placement", placement)
	p.field("members", fmt.Sprint(s.Members))
	p.field("silent", s.Suspects...)
	p.field("lost", s.Lost...)
	for _, m := range s.Mismatches {
		p.field("mismatch", m.ID+": "+m.Reason)
	}
	p.field("records", fmt.Sprintf("%d hosted, %d published, %s", s.Hosted, s.Published, humanize.Bytes(uint64(s.BytesStored))))
	if s.BucketSize > 0 {
		p.field("buckets", fmt.Sprintf("%d hosted", s.Buckets))
		p.field("zone", s.Zone)
		if s.Weight > 1 {
			p.field("weight", fmt.Sprint(s.Weight))
		}
	}
	if len(s.Mirrors) > 0 {
		p.field("mirrored", english.Plural(s.Mirrored, "record", ""))
		p.field("mirror", describeMirrors(s.Mirrors)...)
	}
	p.field("first voter", describeFirstVoters(s)...)
	p.printTroubles(s)
	if s.GatewayClients > 0 {
		p.field("gateway", english.Plural(s.GatewayClients, "client", "")+", "+english.Plural(s.GatewayWatches, "watch", ""))
	}
	p.field("graph", fmt.Sprintf("%d links, %d nodes pending, %d repairs", s.Links, s.Pending, s.Repairs))
	p.field("traffic", fmt.Sprintf("%s sent, %s received", humanize.Bytes(s.BytesSent), humanize.Bytes(s.BytesReceived)))
	p.field("reachability", s.Reachability)
	p.field("addrs", s.Addrs...)
	p.field("api", s.API)
}

func describeRole(s api.Status) string {
	if s.Role == "" || s.Role == overlay.RoleAdmin {
		return string(s.Role)
	}
	return fmt.Sprintf("%s, by the ticket %q", s.Role, s.Label)
}

func describeFirstVoters(s api.Status) (lines []string) {
	for _, id := range s.FirstVoters {
		if id == s.ID {
			lines = append(lines, id+" (this peer), which can go on alone")
		} else {
			lines = append(lines, id+", without which this peer has no quorum")
		}
	}
	return lines
}

// printTroubles prints nothing for a peer that has none.
func (p *program) printTroubles(s api.Status) {
	count := func(label string, n int, noun, rest string) {
		if n > 0 {
			p.field(label, english.Plural(n, noun, "")+rest)
		}
	}
	count("degraded", s.Degraded, "bucket", " short of a live voter")
	count("no quorum", s.NoQuorum, "bucket", ", where reads are partial and writes pending; start any absent host that is down")
	if s.NoQuorum > 0 {
		p.field("", p.aimHints(api.LastResort))
	}
	p.field("absent", s.Absent...)
	count("converting", s.Unconverted, "replica", " from a backup or an earlier release, not yet taken over")
	count("outbox", s.Outbox, "pending write", "")
	p.field("", describeQueued(s)...)
	count("refused", s.Refused, "pending write", "; the latest:")
	for _, r := range s.Refusals {
		p.field("", r.Raw()+": "+r.Reason)
	}
	count("set aside", s.SetAside, "record", "; see `skipgraph aside --help`")
	switch offset := time.Duration(s.ClockOffset * float64(time.Second)).Truncate(time.Second); {
	case offset > 0:
		p.field("clock", fmt.Sprintf("%v ahead of the members'", offset))
	case offset < 0:
		p.field("clock", fmt.Sprintf("%v behind the members'", -offset))
	}
}

func (p *program) leaveCommand() *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:   "leave",
		Short: "Hand over, leave the network and stop the daemon",
		Long: `Takes the peer out of its network. Under owner placement its records leave the index
with it; under hybrid placement it first hands its replicas over, and waits for its
pending writes. To pause a peer instead, stop its daemon.

If no other host can take its replicas, or writes are still pending when its time is
up, that is an error and the peer stays.

Its own records stay in the data folder, and a daemon started there publishes them
again. Under hybrid placement that daemon's reads are partial until it has joined, so
a founder, which has no saved --join, needs one.`,
		Args: arguments(0, 0),
	}
	cmd.Flags().BoolVar(&force, "force", false, "go although writes are pending, or the replicas have nowhere to go")
	return p.viaDaemon(cmd, func(ctx context.Context, client *api.Client, _ []string) error {
		before, err := client.Status(ctx, false)
		if err != nil {
			return err
		}
		done := p.showProgress(ctx, "leaving", ofStatus(client, func(s api.Status) string {
			return fmt.Sprintf("%d records and %d links are still here", s.Hosted, s.Links)
		}))
		err = client.Leave(ctx, force)
		if done(); err != nil {
			return err
		}
		dir, err := p.dir()
		if err == nil {
			err = daemon.AwaitStop(ctx, dir, p.timeout)
		}
		if err == nil {
			p.sayLeft(before, dir, force)
		}
		return err
	})
}

func (p *console) sayLeft(before api.Status, dir folder.Dir, force bool) {
	p.say("left the network; the daemon has stopped")
	hybridHost := before.Replicas > 0 && !before.Client
	alone := before.Members-len(before.Suspects) <= 1
	switch {
	case !hybridHost || before.Hosted == 0:
	case alone && len(before.Suspects)+len(before.Lost)+len(before.Absent) > 0:
		p.say("no other member answered, so nobody took its replicas: %s may hold the only copy", dir)
	case alone:
		p.say("it was the last member, so nobody took its replicas: %s holds the only copy", dir)
	case force:
		p.say("any replica that no host took in time stays in %s, and may be the only copy", dir)
	}
	if hybridHost && !alone {
		p.say("its records stay in %s, and a daemon started there publishes them again once it has joined; its reads are partial until then, so a founder needs --join", dir)
		return
	}
	p.say("its records stay in %s, and starting a daemon there publishes them again", dir)
}
