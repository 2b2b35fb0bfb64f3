package folder

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"
	"pgregory.net/rapid"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	rows "github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// Pebble orders encoded keys, and the other two order decoded ones.
func TestEveryStoreScansInTheOrderOfKeys(t *testing.T) {
	pebble, err := openStore(Dir(t.TempDir()), vfs.Default)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = pebble.Close() }()
	text := rapid.SliceOfN(rapid.SampledFrom([]byte{0, 1, '.', '/', 'a', 0xff}), 1, 6)
	key := rapid.Custom(func(t *rapid.T) ring.Key {
		return ring.Key{Name: string(text.Draw(t, "name")), Publisher: ring.PeerOf(string(text.Draw(t, "publisher")))}
	})
	network := 0
	rapid.Check(t, func(t *rapid.T) {
		keys := slices.Compact(slices.SortedFunc(slices.Values(rapid.SliceOfN(key, 0, 100).Draw(t, "keys")), ring.Key.Compare))
		bound := rapid.OneOf(key, rapid.SampledFrom(append([]ring.Key{ring.FirstName, ring.End}, keys...)))
		span, reverse := ring.Span{From: bound.Draw(t, "from"), To: bound.Draw(t, "to")}, rapid.Bool().Draw(t, "reverse")
		var entries []rows.Entry
		for _, k := range keys {
			entries = append(entries, rows.Entry{Record: protocol.Record{Name: k.Name, Publisher: peer.ID(k.Publisher.ID())}})
		}
		want := slices.DeleteFunc(keys, func(k ring.Key) bool { return !span.Contains(k) })
		if network++; reverse {
			slices.Reverse(want)
		}
		for name, ds := range map[string]datastore.Batching{"Pebble": pebble, "a map": datastore.NewMapDatastore(), "memory": nil} {
			var got []ring.Key
			s, err := rows.Open(t.Context(), ds, fmt.Sprint(network))
			if err == nil {
				err = errors.Join(s.Write(t.Context(), entries[:len(entries)/2], nil), s.KeepOrder(t.Context()), s.Write(t.Context(), entries[len(entries)/2:], nil),
					s.Scan(t.Context(), span, reverse, func(k ring.Key, _ rows.Entry) bool {
						got = append(got, k)
						return true
					}))
			}
			if err != nil || !slices.Equal(got, want) {
				t.Fatalf("%s gave %v and %v, want %v", name, got, err, want)
			}
		}
	})
}
