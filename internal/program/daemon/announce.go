package daemon

import (
	"context"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/overlay"
)

// ticketTime bounds the wait for members, whom an admin asks about tickets.
const ticketTime = 10 * time.Second

// announce tells the user that the peer has opened its network.
func (d *daemon) announce(ctx context.Context, p *bootstrap.Peer) {
	status := p.Status()
	started := Started{HostStatus: d.hostStatus(), Network: status.Network, API: d.server.URL(), Kind: api.KindOf(status), Role: status.Role}
	if d.metrics != nil {
		started.Metrics = "http://" + d.metrics.Addr().String() + "/metrics"
	}
	if d.routing != nil {
		started.Routing = "http://" + d.routing.Addr().String()
	}
	if d.FirstTicket && status.Role == overlay.RoleAdmin {
		var err error
		if started.Ticket, err = firstTicket(ctx, p); err != nil {
			d.Say(fmt.Sprintf("cannot issue a ticket: %v", err))
		}
	}
	switch {
	case d.listener.Addr().(*net.TCPAddr).IP.IsLoopback():
	case started.Kind == api.Private || d.reads() == api.ReadsGuarded:
		d.Say("the HTTP API is open to other machines: its token and its records travel unencrypted")
	default:
		d.Say("the HTTP API is open to other machines: whoever reaches it can read the whole index")
	}
	d.noteIgnoredSettings(status)
	d.Started(started, d.settings)
}

// noteIgnoredSettings goes by the network and not by --owner, which a peer that joins is not given.
func (d *daemon) noteIgnoredSettings(status overlay.Status) {
	var flags, resets []string
	if status.Zone != "" {
		flags, resets = append(flags, "--zone"), append(resets, "--reset zone")
	}
	if status.Weight != 0 {
		flags, resets = append(flags, "--weight"), append(resets, "--reset weight")
	}
	if status.Replicas == 0 && len(flags) > 0 {
		d.Say(fmt.Sprintf("ignoring %s: this network has owner placement, in which each peer hosts what it publishes; to end this note, start with `%s` instead",
			strings.Join(flags, " and "), strings.Join(resets, " ")))
	}
}

// firstTicket returns none once any has been issued, so that restarts leave no trail of tickets.
func firstTicket(ctx context.Context, p *bootstrap.Peer) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, ticketTime)
	defer cancel()
	if issued, err := p.Invites(ctx); err != nil || len(issued) > 0 {
		return "", err
	}
	ticket, err := p.Invite(ctx, overlay.Invitation{})
	if err != nil {
		return "", err
	}
	return ticket, nil
}
