package bootstrap

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/node/door"
	"github.com/skipgraph/skipgraph/internal/node/greet"
	"github.com/skipgraph/skipgraph/overlay"
)

// A private network tells its settings only to a peer that has shown a pass. A newcomer needs
// them to open its node, so it first knocks as a visitor, which stores nothing.

func (j *joiner) openVisitor(ctx context.Context) error {
	if j.decider.entry.id == "" {
		return nil
	}
	credentials, err := j.decider.entry.credentials(j.decider.network)
	if err == nil {
		j.visitor, err = door.New(ctx, door.Config{Host: j.host, Credentials: credentials, Log: slog.New(slog.DiscardHandler)})
	}
	return err
}

// askPrivately leaves the knocking to the node, once there is going to be one.
func (j *joiner) askPrivately(ctx context.Context, info peer.AddrInfo) ([]overlay.Settings, error) {
	if j.visitor != nil {
		if served, err := j.visit(ctx, info); err == nil || !j.visitor.Closed() {
			return served, err
		}
	}
	if _, err := greet.Connect(ctx, j.host, info); err != nil {
		return nil, err
	}
	if err := j.waitOpened(); err != nil {
		return nil, err
	}
	return []overlay.Settings{j.node.Status().Settings}, nil
}

func (j *joiner) visit(ctx context.Context, info peer.AddrInfo) ([]overlay.Settings, error) {
	// The first hello tells a peer that is in another network from one that is still starting.
	if _, err := overlay.Networks(ctx, j.host, info); err != nil && !errors.Is(err, greet.ErrPrivate) {
		return nil, err
	}
	conn, err := greet.Connect(ctx, j.host, info)
	if err == nil {
		err = j.visitor.Knock(ctx, conn)
	}
	if errors.Is(err, door.ErrOtherNetwork) {
		return nil, fmt.Errorf("%w is for another network than that of %s; ask an admin of the right one for a ticket", overlay.ErrTicket, info.ID)
	} else if err != nil {
		return nil, err
	}
	served, err := overlay.Networks(ctx, j.host, info)
	if errors.Is(err, greet.ErrPrivate) { // it has accepted the ticket
		err = fmt.Errorf("peer %s: %w", info.ID, greet.ErrExcluded)
	}
	return served, err
}

// isDismissal reports an error that any member would give.
func isDismissal(err error) bool {
	return errors.Is(err, overlay.ErrRevoked) || errors.Is(err, overlay.ErrExpired)
}

// noteDismissal ends the wait for other members, if the error is one.
func (j *joiner) noteDismissal(err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if isDismissal(err) && !j.refused.Happened() {
		j.verdict = wrongConfig{err}
		j.refused.Open()
	}
}
