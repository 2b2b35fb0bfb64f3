package api

import (
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

func TestAQueryCrossesHTTPUnchanged(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	names := []string{"", "a", "a/+ &;=%", "b\x00", "\xff", strings.Repeat("z", protocol.MaxName+5)}
	name := func() string { return names[random.IntN(len(names))] }
	denied, err := peer.Decode(deniedID)
	if err != nil {
		t.Fatal(err)
	}
	options := []func() overlay.QueryOption{
		overlay.Reverse, overlay.NamesOnly, overlay.Proofs, overlay.Initial,
		func() overlay.QueryOption { return overlay.Limit(random.IntN(3)) },
		func() overlay.QueryOption { return overlay.Publisher(denied) },
	}
	for _, option := range []func(string) overlay.QueryOption{
		overlay.Prefix, overlay.GT, overlay.GTE, overlay.LT, overlay.LTE, overlay.Cursor, overlay.Delimiter,
	} {
		options = append(options, func() overlay.QueryOption { return option(name()) })
	}
	for range 2000 {
		sent, got := query.All(), query.All()
		for range random.IntN(6) {
			options[random.IntN(len(options))]()(&sent)
		}
		for key, values := range parametersOf(sent) {
			for _, value := range values {
				if expected := setParameter(&got, key, value); expected != "" {
					t.Fatalf("%s is %q, not %s", key, value, expected)
				}
			}
		}
		if !reflect.DeepEqual(got, sent) {
			t.Fatalf("sent %+v\ngot  %+v", sent, got)
		}
	}
}
