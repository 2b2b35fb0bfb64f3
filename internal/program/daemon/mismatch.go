package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/greet"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/overlay"
)

const mismatchInterval = 2 * time.Second

// explainLost keeps finding out which peers count as lost only because their settings
// or their version differ. To the member table, such a peer is as silent as a dead one.
func (d *daemon) explainLost(ctx context.Context, p *bootstrap.Peer) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var task sync.WaitGroup
	task.Go(func() { d.followMismatches(ctx, p) })
	return func() {
		cancel()
		task.Wait()
	}
}

func (d *daemon) followMismatches(ctx context.Context, p *bootstrap.Peer) {
	var known []api.Mismatch
	for ticks := time.Tick(mismatchInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		var found []api.Mismatch
		status := p.Status()
		for _, id := range slices.Concat(status.Suspects, status.Lost) {
			m := api.Mismatch{ID: id.String(), Reason: askWhyLost(ctx, p, id, wire.Settings(status.Settings))}
			if m.Reason == "" {
				continue
			}
			if found = append(found, m); !slices.Contains(known, m) {
				d.Say(fmt.Sprintf("peer %s is running, but %s", m.ID, m.Reason))
			}
		}
		known = found
		d.mismatches.Store(&found)
	}
}

// askWhyLost dials nobody, since the node tries its lost peers by itself.
func askWhyLost(ctx context.Context, p *bootstrap.Peer, id peer.ID, ours wire.Settings) string {
	if p.Host().Network().Connectedness(id) == network.NotConnected {
		return ""
	}
	served, err := overlay.Networks(ctx, p.Host(), peer.AddrInfo{ID: id})
	if version, differs := errors.AsType[*greet.VersionError](err); differs {
		return version.Error()
	}
	if err != nil {
		return ""
	}
	elsewhere := &greet.NetworkError{Ours: ours.Network}
	for _, settings := range served {
		switch theirs := wire.Settings(settings); {
		case theirs.Fingerprint() == ours.Fingerprint():
			return ""
		case theirs.Network == ours.Network:
			return (&greet.SettingsError{Ours: ours, Theirs: theirs}).Error() + "; a data folder keeps its settings, so one of the two must join the other from a new one, with --dir"
		}
		elsewhere.Theirs = append(elsewhere.Theirs, settings.Network)
	}
	return elsewhere.Error()
}
