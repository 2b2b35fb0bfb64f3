package bench

import (
	"context"
	"io"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// mirrorSection has one new client list all names, and another mirror them.
func mirrorSection(t *testing.T, r *report) {
	const hosts, changes = 5, 100
	all := realNames(t, *nameCount+changes)
	names, later := holdOut(all, changes)
	figures := r.table("A client mirrors %s names from %d daemons", count(len(names)), hosts)
	eachSystem(t, placements, func(ctx context.Context, t *testing.T, s system) {
		set := func(row, text string) { figures.set(row, s.title, text) }
		peers := testnet.Cluster(t, hosts, s.daemonFlags...)
		importScattered(ctx, t, peers, names, "--prefix", importPrefix)
		// Otherwise the listing, which comes first, would share the hosts with the import's last work.
		testnet.Eventually(t, systemLimit/4, func() error { return runUntil(ctx, peers[0], io.Discard, "check", "--timeout", "5m") })
		asClient := []string{"--client", "--join", peers[0].Contact()}

		lister := testnet.Daemon(t, asClient...)
		_, listing := listAll(ctx, t, lister, names)
		lister.Process.Stop()
		set("A plain listing, names a second", figure(float64(len(names))/listing.Seconds()))

		mirror := testnet.NewPeer(t)
		filling := timeToMirror(ctx, t, mirror, append(asClient, "--mirror", importPrefix)...)
		set("Filling the mirror, names a second", figure(float64(len(names))/filling.Seconds()))
		set("That, over the listing's rate", atLeast(listing.Seconds()/filling.Seconds(), 0.5, "×"))
		set("Peak memory of the mirror's daemon", atMost(megabytes(t, mirror, "VmHWM"), 200, " MB"))
		listAll(ctx, t, mirror, names, "--local")

		mirror.Process.Stop()
		importScattered(ctx, t, peers, later, "--prefix", importPrefix)
		set("It starts again, and has caught up with "+count(changes)+" scattered changes, s", figure(timeToMirror(ctx, t, mirror).Seconds()))
		listAll(ctx, t, mirror, all, "--local")
	})
}

// timeToMirror starts a daemon, and returns how long it takes until its mirror is in step.
func timeToMirror(ctx context.Context, t *testing.T, p *testnet.Peer, flags ...string) time.Duration {
	return timed(t, func() error {
		return runUntil(ctx, p.Launch(flags...), io.Discard, "status", "--wait", "--timeout", systemLimit.String())
	})
}
