package overlay_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/overlay"
)

func TestGetManyAsksEachHostAtMostTwice(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		const hosts = 4
		n, ctx, all := p.network(t, hosts), within(t, time.Hour), numbered("name/", 2000)
		scatter(t, nodesOf(n.Peers), all)
		time.Sleep(time.Minute)
		var asked []string
		for i := range 1000 {
			asked = append(asked, all[i*1009%len(all)])
		}
		reader := stranger(n)
		var trace overlay.Trace
		for range 2 { // the first fills the directory
			found, err := reader.GetMany(ctx, slices.Concat(asked[:500], []string{"absent", asked[0], "zzz"}, asked[500:]), overlay.Traced(&trace))
			if err != nil || !slices.Equal(namesOf(found), asked) || string(found[7].Value) != asked[7] {
				t.Fatalf("got %d records, %v", len(found), err)
			}
		}
		before := reader.Status().Requests
		_, err := reader.GetMany(ctx, asked)
		must(t, err)
		requests := reader.Status().Requests - before
		// Under owner placement nothing is cached, and each wave is a hop of all the searches.
		if t.Logf("%d requests in %d waves", requests, trace.Waves); p != owner && requests > 2*hosts || requests > 4*hosts {
			t.Errorf("%d requests to %d hosts", requests, hosts)
		}

		n.Peers[1].Crash()
		found, err := reader.GetMany(ctx, asked)
		if _, partial := errors.AsType[*overlay.PartialError](err); p == owner && (!partial || len(found) != 750) || p != owner && (err != nil || len(found) != 1000) {
			t.Errorf("with a host down, got %d records, %v", len(found), err)
		}
	})
}

func TestFindPeer(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		n, ctx := p.network(t, 6), within(t, time.Hour)
		service := p.publisher(n)
		must(t, service.Put(ctx, "svc", nil))
		seeker := stranger(n)
		info, err := seeker.FindPeer(ctx, service.ID())
		if err != nil || info.RoundTrip == 0 || info.LastContact.IsZero() || !slices.EqualFunc(info.Addrs, service.Host.Addrs(), ma.Multiaddr.Equal) {
			t.Errorf("found %+v, %v", info, err)
		}
		if _, err := seeker.FindPeer(ctx, peer.ID("nobody")); !errors.Is(err, overlay.ErrNotFound) {
			t.Errorf("an unknown peer: %v", err)
		}
		service.Crash()
		if info, err = seeker.FindPeer(ctx, service.ID()); err != nil || info.RoundTrip != 0 {
			t.Errorf("after its crash, found %+v, %v", info, err)
		}
	})
}
