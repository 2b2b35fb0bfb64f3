package streams

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"reflect"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// behindRelay returns a peer, and one that it can reach only through a relay with
// libp2p's default limits.
func behindRelay(t *testing.T) (a, hidden *Transport) {
	middle := realHost(t, loopbackTCP)
	service := must(relay.New(middle))
	t.Cleanup(func() { _ = service.Close() })
	relayed := ma.StringCast(fmt.Sprintf("%s/p2p/%s/p2p-circuit", middle.Addrs()[0], middle.ID()))
	onlyRelayed := libp2p.AddrsFactory(func([]ma.Multiaddr) []ma.Multiaddr { return []ma.Multiaddr{relayed} })
	hidden = startReal(t, loopbackTCP, onlyRelayed)
	must(circuit.Reserve(t.Context(), hidden.host, *host.InfoFromHost(middle)))

	a, member := startReal(t, loopbackTCP), startReal(t, loopbackTCP)
	meet(t, hidden, member)
	meet(t, a, member)
	return a, hidden
}

func randomKeys(n int) []ring.Key {
	keys := make([]ring.Key, n)
	for i := range keys {
		keys[i].Name = rand.Text() + rand.Text() + rand.Text() + rand.Text()
	}
	return keys
}

func TestAPeerBehindALimitedRelayIsAskedAndAsks(t *testing.T) {
	t.Parallel()
	a, hidden := behindRelay(t)
	if !a.reaches(hidden) || !hidden.reaches(a) || a.host.Network().Connectedness(hidden.host.ID()) != network.Limited {
		t.Error("no answer over a limited connection")
	}
}

func TestABatchLargerThanARelayAllowsGetsThrough(t *testing.T) {
	t.Parallel()
	a, hidden := behindRelay(t)
	targets := randomKeys(wire.MaxBatch) // over three times the 128 KiB of one connection
	var echoed []ring.Key
	for len(echoed) < len(targets) {
		found, ok := a.ask(t.Context(), hidden, &wire.Find{Targets: targets[len(echoed):]}).(*wire.Found)
		if !ok {
			t.Fatalf("silence after %d targets", len(echoed))
		}
		echoed = append(echoed, found.Places[0].Hints...)
	}
	if !slices.Equal(echoed, targets) || a.host.Network().Connectedness(hidden.host.ID()) == network.Connected {
		t.Error("the targets changed on the way, or did not go through the relay")
	}
}

func each[T any](keys []ring.Key, item func(ring.Key) T) (items []T) {
	for _, k := range keys {
		items = append(items, item(k))
	}
	return items
}

func shortened(m wire.Message) wire.Message {
	framed := bytes.NewBuffer(must(appendShort(nil, wire.Frame{Message: m})))
	must(wire.ReadSize(framed))
	frame, _, _ := wire.Decode(framed.Bytes())
	return frame.Message
}

func TestEveryBatchIsCutToItsFirstItemsForALimitedConnection(t *testing.T) {
	batches := func(keys []ring.Key, more bool) []wire.Message {
		return []wire.Message{
			&wire.Find{Targets: keys, Wide: true},
			&wire.Found{Places: each(keys, func(k ring.Key) wire.Place { return wire.Place{Node: k} })},
			&wire.Swap{Relinks: each(keys, func(k ring.Key) wire.Relink { return wire.Relink{Node: k} })},
			&wire.Walk{Gaps: each(keys, func(k ring.Key) wire.Gap { return wire.Gap{Left: k} })},
			&wire.Walked{Views: each(keys, func(k ring.Key) wire.View { return wire.View{First: k} })},
			&wire.Inspected{More: more, Nodes: each(keys, func(k ring.Key) wire.NodeLinks { return wire.NodeLinks{Key: k} })},
		}
	}
	keys := randomKeys(400) // 100 of them fit in shortFrame, and 200 do not
	want, whole := batches(keys[:100], true), batches(keys, false)
	for i, m := range batches(keys, false) {
		if !reflect.DeepEqual(shortened(m), want[i]) || !reflect.DeepEqual(m, whole[i]) {
			t.Errorf("a %s is not cut to its first 100 items, or the original has changed", m.Kind())
		}
	}

	single := &wire.Deliver{Parcels: []wire.Parcel{{Rows: wire.Rows{Records: []protocol.Record{{Name: "a", Value: make([]byte, protocol.MaxValue)}}}}}}
	if !reflect.DeepEqual(shortened(single), single) {
		t.Error("a single large item is not sent whole")
	}
	if scan := shortened(&wire.Scan{Budget: 1 << 20}).(*wire.Scan); scan.Budget != shortFrame {
		t.Errorf("a scan asks for %d bytes", scan.Budget)
	}
}
