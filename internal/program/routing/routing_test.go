package routing

import (
	"errors"
	"fmt"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/boxo/routing/http/client"
	"github.com/ipfs/boxo/routing/http/types"
	"github.com/ipfs/boxo/routing/http/types/iter"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/routing"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipgraph/skipgraph/overlay/overlaytest"
)

var content = cid.MustParse("QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn")

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func clientOf(t *testing.T, p *overlaytest.Peer) *client.Client {
	s := httptest.NewServer(Handler(p.Node, prometheus.NewRegistry()))
	t.Cleanup(s.Close)
	return must(client.New(s.URL, client.WithHTTPClient(s.Client())))
}

func TestTheNewestValidIPNSRecordWins(t *testing.T) {
	peers, ctx := overlaytest.New(t, 3).Peers, t.Context()
	first, second := clientOf(t, peers[0]), clientOf(t, peers[1])
	key, _, _ := crypto.GenerateEd25519Key(nil)
	stranger, _, _ := crypto.GenerateEd25519Key(nil)
	name := ipns.NameFromPeer(must(peer.IDFromPrivateKey(key)))
	signed := func(by crypto.PrivKey, sequence uint64) *ipns.Record {
		return must(ipns.NewRecord(by, path.FromCid(content), sequence, time.Now().Add(time.Hour), time.Minute))
	}
	if _, err := first.GetIPNS(ctx, name); !errors.Is(err, libp2p.ErrNotFound) {
		t.Errorf("an unknown name gave %v", err)
	}
	succeed(t, first.PutIPNS(ctx, name, signed(key, 1)))
	succeed(t, second.PutIPNS(ctx, name, signed(key, 3)))
	succeed(t, peers[2].Put(ctx, ipnsPrefix+name.String(), must(ipns.MarshalRecord(signed(stranger, 9)))))
	if second.PutIPNS(ctx, name, signed(key, 2)) == nil || second.PutIPNS(ctx, name, signed(stranger, 9)) == nil {
		t.Error("an older record was taken, or a stranger's")
	}
	if got := must(must(first.GetIPNS(ctx, name)).Sequence()); got != 3 {
		t.Errorf("got the record %d", got)
	}
}

func TestProvidersAreFoundUnderAnyFormOfTheirCID(t *testing.T) {
	peers, ctx := overlaytest.New(t, 2).Peers, t.Context()
	asker, id := clientOf(t, peers[1]), peers[0].ID()
	addr := func(port int) []byte { return fmt.Appendf(nil, "/ip4/127.0.0.1/tcp/%d/p2p/%s\r\n", port, id) }
	v1 := cid.NewCidV1(cid.DagProtobuf, content.Hash())
	if found := must(iter.ReadAllResults(must(asker.FindProviders(ctx, v1)))); len(found) > 0 {
		t.Errorf("before any announcement: %v", found)
	}
	succeed(t, peers[0].Put(ctx, ProvidersPrefix+content.String(), append(addr(1), "junk"...)))
	succeed(t, peers[1].Put(ctx, ProvidersPrefix+v1.String()+"/mine", append(addr(1), addr(2)...)))
	found := must(iter.ReadAllResults(must(asker.FindProviders(ctx, cid.NewCidV1(cid.Raw, content.Hash())))))
	if len(found) != 1 || *found[0].(*types.PeerRecord).ID != id || len(found[0].(*types.PeerRecord).Addrs) != 2 {
		t.Errorf("want one peer with two addresses: %v", found)
	}
	succeed(t, peers[1].Put(ctx, peersPrefix+id.String(), addr(3)))
	if known := must(iter.ReadAllResults(must(asker.FindPeers(ctx, id)))); len(known) != 1 || len(known[0].Addrs) != 1 {
		t.Errorf("want one address: %v", known)
	}
}
