package overlay_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
	"github.com/skipgraph/skipgraph/protocol"
)

// denial is a peer filter that can be told to exclude one peer.
type denial struct{ id atomic.Pointer[peer.ID] }

func (d *denial) allows(id peer.ID) bool { return d.id.Load() == nil || *d.id.Load() != id }
func (d *denial) deny(id peer.ID)        { d.id.Store(&id) }

// publisher adds a peer that hosts nothing, where such a peer can publish.
func (p placement) publisher(n *overlaytest.Network, options ...overlay.Option) *overlaytest.Peer {
	if p != owner {
		options = append(options, overlay.WithClientMode())
	}
	return n.Add(options...)
}

// stranger adds a client with none of the network's rules.
func stranger(n *overlaytest.Network) *overlaytest.Peer {
	return n.Add(overlay.WithClientMode(), overlay.WithPeerFilter(nil), overlay.WithValidator(nil), overlay.WithWriters(nil), overlay.WithMaxTTL(0))
}

func entriesOf(names []string, size int) (entries []overlay.Entry) {
	for _, name := range names {
		entries = append(entries, overlay.Entry{Name: name, Value: make([]byte, size)})
	}
	return entries
}

func traffic(p *overlaytest.Peer, read func()) uint64 {
	before := p.Status()
	read()
	after := p.Status()
	return after.BytesReceived + after.BytesSent - before.BytesReceived - before.BytesSent
}

func refusedFor(t *testing.T, err error, reason string) {
	t.Helper()
	if refused, ok := errors.AsType[*overlay.RefusedError](err); !ok || !strings.Contains(refused.Reason, reason) {
		t.Errorf("got %v, want a refusal with %q", err, reason)
	}
}

func TestHostsPickOutPublishers(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		n := p.network(t, 4)
		if p == buckets {
			n = overlaytest.New(t, 4, overlaytest.WithBuckets(overlay.DefaultBucketSize))
		}
		a, b, spammer := n.Peers[0], n.Peers[1], p.publisher(n)
		ctx := within(t, time.Hour)
		must(t, spammer.PutMany(ctx, entriesOf(numbered("pkg/", 5000), 1000)))
		must(t, errors.Join(a.Put(ctx, "pkg/000100", nil), b.Put(ctx, "pkg/002500x", nil), a.Put(ctx, "pkg/z", nil), n.Peers[2].Put(ctx, "pkg/other", nil)))
		reader := stranger(n)
		cost := traffic(reader, func() {
			found, err := list(ctx, reader.Node, overlay.Prefix("pkg/"), overlay.Publisher(a.ID()), overlay.Publishers(b.ID()))
			if want := []string{"pkg/000100", "pkg/002500x", "pkg/z"}; err != nil || !slices.Equal(namesOf(found), want) {
				t.Errorf("listed %q, %v; want %q", namesOf(found), err, want)
			}
		})
		if t.Logf("%d bytes", cost); cost > 300_000 {
			t.Errorf("three records among the spam cost %d bytes", cost)
		}
		if count, err := reader.Count(ctx, overlay.Publishers(a.ID(), b.ID())); count != 3 || err != nil {
			t.Errorf("counted %d, %v", count, err)
		}
		if found, err := list(ctx, reader.Node, overlay.Publishers()); len(found) > 0 || err != nil {
			t.Errorf("an empty list of publishers gave %d records, %v", len(found), err)
		}
		crowd := []peer.ID{b.ID()}
		for range 300 { // more than hosts pick out
			crowd = append(crowd, peer.ID(rand.Text()))
		}
		if count, err := reader.Count(ctx, overlay.Publishers(crowd...)); count != 1 || err != nil {
			t.Errorf("counted %d records of more publishers than hosts pick out (%v)", count, err)
		}
		if r, err := reader.Floor(ctx, "pkg/0026", overlay.Publishers(crowd...)); r.Name != "pkg/002500x" || err != nil {
			t.Errorf("got %q, %v", r.Name, err)
		}
	})
}

func TestAGetOfOnePublisherPassesOverTheOthers(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		n, ctx := p.network(t, 3), within(t, time.Hour)
		for range 12 {
			must(t, p.publisher(n).Put(ctx, "contested", make([]byte, 32<<10)))
		}
		must(t, n.Peers[0].Put(ctx, "contested", []byte("ours")))
		reader := stranger(n)
		get := func() {
			if found, err := reader.Get(ctx, "contested", overlay.Publisher(n.Peers[0].ID())); len(found) != 1 || err != nil {
				t.Errorf("got %d records, %v", len(found), err)
			}
		}
		get() // which also meets the hosts
		cost := traffic(reader, get)
		if t.Logf("%d bytes", cost); cost > 4000 {
			t.Errorf("the get cost %d bytes", cost)
		}
	})
}

func TestADeniedPublisherIsNotServedAndCanBeEvicted(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		var denied denial
		n, ctx := p.network(t, 4, overlay.WithPeerFilter(denied.allows)), within(t, 2*time.Hour)
		hosts, spammer := n.Peers[:4], p.publisher(n, overlay.WithPeerFilter(nil))
		must(t, errors.Join(spammer.PutMany(ctx, entriesOf(numbered("spam/", 100), 100)), hosts[0].Put(ctx, "good", nil), spammer.Delete(ctx, "spam/000007")))
		time.Sleep(10 * time.Second) // a quorum has them, and now every voter
		if _, err := hosts[0].Evict(ctx, spammer.ID()); !errors.Is(err, overlay.ErrNotDenied) {
			t.Errorf("evicting a publisher that is welcome: %v", err)
		}
		events := watchAll(t, stranger(n).Node, overlay.Prefix("spam/00000"), overlay.LT("spam/000002"))

		denied.deny(spammer.ID())
		time.Sleep(19 * time.Second)
		reader := stranger(n)
		must(t, lists(t, reader.Node, "good"))
		if count, err := reader.Count(ctx); count != 1 || err != nil {
			t.Errorf("counted %d, %v", count, err)
		}
		if p != owner { // where the watcher can still reach the spammer
			events.want(t, "delete spam/000000 unavailable", "delete spam/000001 unavailable")
		}

		evicted := 0
		for _, host := range hosts {
			freed, err := host.Evict(ctx, spammer.ID())
			must(t, err)
			evicted += freed.Records
		}
		if p != owner && evicted < 3*99 {
			t.Errorf("evicted %d replicas of 99 records", evicted)
		}
		hosts = append(slices.Clone(hosts), n.Add()) // which sets repair going
		time.Sleep(6 * time.Minute)
		for _, host := range hosts {
			if i := slices.IndexFunc(host.Usage(), func(u overlay.Usage) bool { return u.Publisher == spammer.ID() }); i >= 0 {
				t.Errorf("a host has %+v again", host.Usage()[i])
			}
		}
		must(t, errors.Join(lists(t, reader.Node, "good"), sound(t, hosts[0].Node)))
	})
}

func TestWhatAValidatorComesToRejectIsNotServed(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		var strict atomic.Bool
		n := p.network(t, 4, overlay.WithValidator(func(r overlay.Record) error {
			if strict.Load() && strings.HasPrefix(r.Name, "bad") {
				return errors.New("bad")
			}
			return nil
		}))
		scatter(t, nodesOf(n.Peers), append(numbered("bad", 40), "good"))
		strict.Store(true)
		reader := stranger(n)
		must(t, lists(t, reader.Node, "good"))
		if count, err := reader.Count(within(t, time.Minute)); count != 1 || err != nil {
			t.Errorf("counted %d, %v", count, err)
		}
		// No other host would take those, and that must not hold up a leave.
		must(t, n.Peers[1].Leave(within(t, 5*time.Minute)))
		must(t, lists(t, reader.Node, "good"))
	})
}

func TestOnlyWritersPublish(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		var denied denial
		n, ctx := p.network(t, 3, overlay.WithWriters(denied.allows)), within(t, time.Hour)
		outsider := p.publisher(n, overlay.WithWriters(nil))
		must(t, errors.Join(n.Peers[0].Put(ctx, "a", nil), outsider.Put(ctx, "earlier", nil)))
		denied.deny(outsider.ID())
		if err := outsider.Put(ctx, "b", nil); p != owner {
			refusedFor(t, err, "list of writers")
			must(t, lists(t, outsider.Node, "a"))
		}
		must(t, lists(t, n.Peers[1].Node, "a"))
		denied.deny(n.Peers[1].ID())
		refusedFor(t, n.Peers[1].Put(ctx, "c", nil), "list of writers")
	})
}

func TestRecordsMustExpireWithinTheLongestLife(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		n, ctx := p.network(t, 3, overlay.WithMaxTTL(time.Minute)), within(t, time.Hour)
		writers := []*overlaytest.Peer{n.Peers[0]}
		if p != owner {
			writers = append(writers, stranger(n))
		}
		for _, w := range writers {
			refusedFor(t, w.Put(ctx, "forever", nil), "within 1m0s")
			refusedFor(t, w.Put(ctx, "long", nil, overlay.TTL(61*time.Second)), "within 1m0s")
			must(t, w.Put(ctx, "just", nil, overlay.TTL(time.Minute)))
			must(t, lists(t, n.Peers[1].Node, "just"))
			must(t, w.Delete(ctx, "just"))
		}
	})
}

func TestShortRecordsCountForWhatTheyCost(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		n, ctx := p.network(t, 1, overlay.WithMaxStorage(10_000)), within(t, time.Hour)
		node, stored := n.Peers[0], 0
		for ; stored < 1000 && node.Put(ctx, fmt.Sprintf("%03d", stored), nil) == nil; stored++ {
		}
		usage := node.Usage()
		if stored < 90 || stored > 110 || len(usage) != 1 || usage[0].Records != stored || usage[0].Bytes != node.Status().BytesStored {
			t.Errorf("10 kB took %d records, and the usage is %+v", stored, usage)
		}
	})
}

func TestProofs(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		n, ctx := p.network(t, 3, overlay.WithNetwork("registry")), within(t, time.Hour)
		must(t, n.Peers[0].Put(ctx, "a", []byte("value"), overlay.TTL(time.Hour), overlay.Renewal()))
		whole, err := n.Peers[1].Get(ctx, "a", overlay.Proofs())
		must(t, err)
		brief, err := list(ctx, n.Peers[2].Node, overlay.Proofs(), overlay.NamesOnly())
		must(t, err)
		for _, genuine := range append(whole, brief...) {
			must(t, overlay.Verify("registry", genuine))
			if overlay.Verify("other", genuine) == nil {
				t.Error("it holds for another network")
			}
			for change, apply := range map[string]func(*overlay.Record){
				"name":        func(r *overlay.Record) { r.Name = "b" },
				"value":       func(r *overlay.Record) { r.Value = []byte("other") },
				"empty value": func(r *overlay.Record) { r.Value = []byte{} },
				"publisher":   func(r *overlay.Record) { r.Publisher = n.Peers[1].ID() },
				"seq":         func(r *overlay.Record) { r.Seq++ },
				"expiry":      func(r *overlay.Record) { r.Expires = r.Expires.Add(1) },
				"no expiry":   func(r *overlay.Record) { r.Expires = time.Time{} },
				"no proof":    func(r *overlay.Record) { r.Proof = nil },
				"short proof": func(r *overlay.Record) { r.Proof = r.Proof[:len(r.Proof)-1] },
				"long proof":  func(r *overlay.Record) { r.Proof = append(bytes.Clone(r.Proof), 0) },
			} {
				r := genuine
				if apply(&r); !errors.Is(overlay.Verify("registry", r), protocol.ErrInvalid) {
					t.Errorf("a change of %s went unnoticed", change)
				}
			}
		}
	})
}
