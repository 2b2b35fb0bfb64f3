package api

import (
	"errors"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
	"github.com/skipgraph/skipgraph/protocol"
)

// withHosts is withFixture under hybrid placement.
func withHosts(t *testing.T, hosts int, options []overlay.Option, test func(fixture)) {
	synctest.Test(t, func(t *testing.T) {
		f := fixture{T: t, Network: overlaytest.New(t, hosts, overlaytest.WithHybrid(3), overlaytest.WithNodeOptions(options...))}
		f.serve(Config{Node: f.Peers[0], Token: testToken})
		test(f)
	})
}

func (f fixture) awaitStatus(holds func(Status) bool) {
	f.Helper()
	for deadline, ticks := time.Now().Add(2*time.Minute), time.Tick(time.Second); ; <-ticks {
		status, err := f.client.Status(f.Context(), false)
		if f.must(err); holds(status) {
			return
		}
		if time.Now().After(deadline) {
			f.Fatalf("the status stays %+v", status)
		}
	}
}

func (f fixture) wantMention(err error, words ...string) {
	f.Helper()
	for _, word := range words {
		if err == nil || !strings.Contains(err.Error(), word) {
			f.Errorf("the error lacks %q: %v", word, err)
		}
	}
}

func TestAHoleOfOneNameIsWordedAsThatName(t *testing.T) {
	err := Coverage{Partial: true, Holes: []Hole{holeOf(overlay.Gap{From: "a", To: "a\x00"})}}.err()
	fixture{T: t}.wantMention(err, `records named "a" may be missing`, "restored", "`skipgraph recover`")
}

func TestALostQuorumOverHTTP(t *testing.T) {
	spec := loadOpenAPI(t)
	withHosts(t, 3, nil, func(f fixture) {
		f.deal("a", "b", "c")
		absent := f.Peers[1].ID().String()
		f.Peers[1].Crash()
		f.Peers[2].Crash()
		f.awaitStatus(func(s Status) bool {
			return !s.Ready && s.Degraded == 1 && s.NoQuorum == 1 && len(s.Absent) == 2 && len(s.Lost) == 2
		})

		for line, want := range map[string]int{
			"GET /readyz": 503, "GET /v1/status?linked": 200, "GET /v1/status?wait": 504, "POST /v1/recover?dry-run": 200, "PUT /v1/records?name=d": 504,
		} {
			if e := f.do(line, "", bearer); e.response.StatusCode != want || conforms(spec, e) != nil {
				f.Errorf("%s: %s %s\n%v", line, e.response.Status, e.body, conforms(spec, e))
			}
		}
		if e := f.do("POST /v1/recover", ""); e.response.StatusCode != http.StatusUnauthorized {
			f.Errorf("a recovery with no token: %s", e.response.Status)
		}
		_, err := f.client.Status(f.Context(), true)
		f.wantMention(err, absent, "skipgraph recover")
		_, _, err = f.names(query.All())
		f.wantMention(err, absent, "skipgraph recover")
		_, err = f.client.Put(f.Context(), Write{Name: "e"})
		if f.wantMention(err, absent); !errors.Is(err, overlay.ErrPending) {
			f.Errorf("a put gave %v", err)
		}
		if _, err = f.client.DeletePrefix(f.Context(), "z"); err == nil || HasCode(err, Pending) {
			f.Errorf("a delete of what could not be listed gave %v", err)
		}
		f.wantMention(err, "no answer from", absent, "`skipgraph recover`")
		f.awaitStatus(func(s Status) bool { return s.Outbox == 2 })
		f.wantMention(whyNotLeft(&Error{Code: Timeout}, f.Peers[0].Status()), "2 pending writes", absent)
		f.wantMention(whyNotLeft(&Error{Code: Refused}, f.Peers[0].Status()), absent)

		recovery, err := f.client.Recover(f.Context(), false)
		if err != nil || len(recovery.Ranges) != 1 || len(recovery.Ranges[0].Absent) != 2 {
			f.Fatalf("it recovered %+v, %v", recovery, err)
		}
		f.awaitStatus(func(s Status) bool { return s.Ready && s.Outbox == 0 })
		if names, _, err := f.names(query.All()); err != nil || len(names) != 5 {
			f.Errorf("it lists %q, %v", names, err)
		}
	})
}

// storeWithAside returns a datastore in which "kept" is set aside for good, and "spare" for a while.
func storeWithAside(t *testing.T) datastore.Batching {
	f := fixture{T: t}
	ds := dssync.MutexWrap(datastore.NewMapDatastore())
	rows, err := store.Open(t.Context(), ds, overlay.DefaultNetwork)
	f.must(err)
	key, _, err := crypto.GenerateEd25519Key(nil)
	f.must(err)
	id, err := peer.IDFromPrivateKey(key)
	f.must(err)
	for name, lapses := range map[string]time.Duration{"kept": 0, "spare": 24 * time.Hour} {
		r := protocol.Record{Name: name, Value: []byte("v"), Publisher: id, Seq: 1}
		f.must(r.Sign(overlay.DefaultNetwork, key))
		f.must(rows.Write(t.Context(), nil, nil, store.EntryNote(store.Aside, store.Entry{Record: r, Since: lapses})))
	}
	return ds
}

func (f fixture) aside(all bool) (names []string) {
	f.Helper()
	f.must(f.client.Aside(f.Context(), all, func(r row.Row) error {
		names = append(names, r.Name)
		publisher, _ := peer.Decode(r.Publisher) // a wrong one fails the proof
		return overlay.Verify(overlay.DefaultNetwork, overlay.Record{Name: r.Name, Value: r.Value, Publisher: publisher, Seq: r.Seq, Proof: r.Proof})
	}))
	return names
}

func TestRecordsSetAsideAreListedAndThenRestoredOrDiscarded(t *testing.T) {
	for _, restore := range []bool{true, false} {
		withHosts(t, 1, []overlay.Option{overlay.WithDatastore(storeWithAside(t))}, func(f fixture) {
			f.awaitStatus(func(s Status) bool { return s.SetAside == 1 })
			if kept, all := f.aside(false), f.aside(true); len(kept) != 1 || kept[0] != "kept" || len(all) != 2 {
				f.Errorf("it lists %q, and in all %q", kept, all)
			}
			takeOut, wantListed := f.client.DiscardAside, 0
			if restore {
				takeOut, wantListed = f.client.RestoreAside, 2
			}
			if n, err := takeOut(f.Context()); err != nil || n != 2 || len(f.aside(true)) > 0 {
				f.Errorf("it took out %d (%v), and left %q", n, err, f.aside(true))
			}
			f.awaitStatus(func(s Status) bool { return s.SetAside == 0 })
			if names, _, err := f.names(query.All()); err != nil || len(names) != wantListed {
				f.Errorf("restore is %t, and the index has %q, %v", restore, names, err)
			}
		})
	}
}
