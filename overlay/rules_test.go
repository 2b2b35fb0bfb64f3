package overlay_test

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/overlay"
)

func refused(t *testing.T, err error, reason string) {
	t.Helper()
	if refusal, ok := errors.AsType[*overlay.RefusedError](err); !ok || !strings.Contains(refusal.Reason, reason) {
		t.Errorf("got %v, want a refusal that says %q", err, reason)
	}
}

var noSpam = overlay.WithValidator(func(r overlay.Record) error {
	if string(r.Value) != "ham" {
		return errors.New("only ham is served")
	}
	return nil
})

func TestValidatorGuardsWritersAndReaders(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		ctx, net := within(t, time.Minute), p.network(t, 3)
		must(t, net.Peers[0].Put(ctx, "spam", []byte("spam")))
		must(t, net.Peers[0].Put(ctx, "ham", []byte("ham")))
		reader := net.Add(noSpam, overlay.WithClientMode())
		must(t, lists(t, reader.Node, "ham"))
		if count, err := reader.Count(ctx); count != 1 || err != nil {
			t.Errorf("counted %d: %v", count, err)
		}

		writer := p.network(t, 1, noSpam).Peers[0]
		refused(t, writer.Put(ctx, "spam", []byte("spam")), "only ham")
		must(t, writer.Put(ctx, "ham", []byte("ham")))
		must(t, writer.Delete(ctx, "ham"))
	})
}

func TestHostsTellAPublisherWhyNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := buckets.network(t, 3, noSpam, overlay.WithMaxRecordsPerPublisher(2))
		publisher := net.Add(overlay.WithClientMode(), overlay.WithValidator(nil), overlay.WithMaxRecordsPerPublisher(0))
		ctx := within(t, time.Minute)
		refused(t, publisher.Put(ctx, "spam", []byte("spam")), "only ham")
		must(t, publisher.Put(ctx, "a", []byte("ham")))
		must(t, publisher.Put(ctx, "b", []byte("ham")))
		refused(t, publisher.Put(ctx, "c", []byte("ham")), "2")
		must(t, lists(t, net.Peers[0].Node, "a", "b"))
	})
}

func TestHostsStorageIsBounded(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		ctx, net := within(t, time.Minute), p.network(t, 1, overlay.WithMaxStorage(10_000))
		node := net.Peers[0]
		if p != owner {
			node = net.Add(overlay.WithClientMode(), overlay.WithMaxStorage(0))
		}
		must(t, node.Put(ctx, "a", make([]byte, 6000)))
		refused(t, node.Put(ctx, "b", make([]byte, 6000)), "10000")
		must(t, node.Delete(ctx, "a"))
		must(t, node.Put(ctx, "b", make([]byte, 6000)))
	})
}

func TestNamesUnderPublisher(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		ctx, peers := within(t, time.Minute), p.network(t, 2, overlay.WithNamesUnderPublisher()).Peers
		own := peers[0].ID().String() + "/"
		refused(t, peers[0].Put(ctx, peers[1].ID().String()+"/file", nil), own)
		must(t, peers[0].Put(ctx, own+"file", nil))
		must(t, lists(t, peers[1].Node, own+"file"))
	})
}

func TestExcludedPeerVanishes(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		var excluded atomic.Value
		net := p.network(t, 4, overlay.WithPeerFilter(func(id peer.ID) bool { return excluded.Load() != id }))
		outcast := net.Add(overlay.WithPeerFilter(nil))
		scatter(t, []*overlay.Node{net.Peers[0].Node, outcast.Node}, []string{"a", "b", "c", "d"})

		excluded.Store(outcast.ID())
		for _, member := range net.Peers[:4] {
			eventually(t, 10*time.Second, func() error { return lists(t, member.Node, "a", "c") })
		}
		if err := outcast.Join(within(t, time.Minute), net.Peers[0].AddrInfo()); err == nil {
			t.Error("the excluded peer was let in")
		}
	})
}

func TestClients(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		ctx, net := within(t, time.Hour), p.network(t, 4)
		client := net.Add(overlay.WithClientMode())
		if members, err := client.Members(ctx); len(members) != 4 || err != nil {
			t.Errorf("the members are %v: %v", members, err)
		}
		if err := net.Peers[1].Join(ctx, client.AddrInfo()); err == nil || !strings.Contains(err.Error(), "is a client") {
			t.Errorf("joining through a client gave %v", err)
		}
		err := client.Put(ctx, "note", []byte("left behind"))
		if p == owner {
			if !errors.Is(err, overlay.ErrReadOnly) {
				t.Errorf("got %v", err)
			}
			return
		}
		must(t, err)
		if hosted := client.Status().Hosted; hosted != 0 {
			t.Errorf("the client hosts %d records", hosted)
		}
		client.Crash()
		time.Sleep(time.Minute)
		must(t, holds(t, net.Peers[0].Node, "note", "left behind"))
		must(t, sound(t, net.Peers[0].Node))
	})
}
