package door

import (
	"bufio"
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"
	"google.golang.org/protobuf/proto"

	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/access/pb"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A revoked ticket still proves its pass, for any number of identities.
func TestOneHostsTicketCannotFillTheMemory(t *testing.T) {
	gs, pass := newGuests(), access.Pass{Key: "pass", Role: access.Host}
	for i := range 2 * maxGuests {
		gs.add(guest{holder: access.Holder{Peer: peer.ID(strconv.Itoa(i)), Pass: pass}})
	}
	if first, _ := gs.holder("0"); len(gs.byID) > maxGuests || first.Pass != pass {
		t.Errorf("%d guests are remembered, and the first as %+v", len(gs.byID), first)
	}
}

// Or a host that has been off would not ask that admin for revocations, and would replace it as a voter.
func TestAHostThatBecameAnAdminOutlastsItsTicket(t *testing.T) {
	admin := must(access.AdminOf("photos", access.NewKey()))
	ticket := must(admin.Issue(access.Pass{Label: "old", Role: access.Host}))
	charter := must(access.NewCharter(admin.Network).Merge(ticket.Envelope(), must(admin.Revoke(ticket.Pass.Key))))
	asHost, asAdmin := Users{ticket.Pass.Key, []peer.ID{"promoted", "plain"}}, Users{admin.Pass.Key, []peer.ID{"promoted"}}
	for _, saved := range [][]Users{{asHost, asAdmin}, {asAdmin, asHost}} {
		gs := newGuests()
		gs.restore(charter, saved)
		for id, want := range map[peer.ID]error{"promoted": nil, "plain": access.ErrRevoked} {
			holder, _ := gs.holder(id)
			if got := charter.May(holder, access.Serve, time.Now()); !errors.Is(got, want) {
				t.Errorf("%s: got %v, want %v", string(id), got, want)
			}
		}
	}
}

func TestAPeerExchangesOneCharterAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		wires := must(mocknet.FullMeshConnected(2))
		defer func() { _ = wires.Close() }()
		hosts, admin := wires.Hosts(), must(access.AdminOf("photos", access.NewKey()))
		rows := must(store.Open(t.Context(), dssync.MutexWrap(datastore.NewMapDatastore()), "photos"))
		d := must(New(t.Context(), Config{Host: hosts[0], Credentials: admin, Store: rows, Log: slog.New(slog.DiscardHandler)}))
		defer func() { _ = d.Close() }()
		d.Open(Hooks{Members: func() []peer.ID { return nil }, Changed: func(*access.Charter) {}})

		proof := must(must(admin.Issue(access.Pass{Label: "reader", Role: access.Reader})).Prove(hosts[1].ID(), nil))
		answers := make(chan *stream, 2)
		for range cap(answers) {
			raw := must(hosts[1].NewStream(t.Context(), hosts[0].ID(), d.protocol))
			go func() {
				s := &stream{raw, raw, bufio.NewReader(raw)}
				if err := errors.Join(s.send(&pb.Knock{Proof: proof, Digest: []byte{1}}), s.receive(new(pb.Answer), maxCharter)); err != nil {
					t.Error(err)
				}
				answers <- s
			}()
		}
		for range cap(answers) {
			if synctest.Wait(); len(answers) != 1 {
				t.Fatalf("%d knocks have an answer", len(answers))
			}
			if err := (<-answers).send(new(pb.Entries)); err != nil {
				t.Fatal(err)
			}
		}
	})
}

func TestAMessageOfTooManyFieldsIsNotDecoded(t *testing.T) {
	for fields, refused := range map[int]bool{maxFields: false, maxFields + 1: true} {
		nested := &pb.Answer{Users: []*pb.Users{{Peers: slices.Repeat([][]byte{{}}, fields-1)}}}
		if err := decode(must(proto.Marshal(nested)), new(pb.Answer)); (err != nil) != refused {
			t.Errorf("%d fields: got %v", fields, err)
		}
	}
}
