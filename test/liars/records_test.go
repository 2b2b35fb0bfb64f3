package liars_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

func recordIn(item wire.Item) protocol.Record {
	return must(protocol.ParseBody(item.Key.Name, peer.ID(item.Key.Publisher.ID()), item.Payload))
}

// copyFrom reads the first record that a host serves, signature and all.
func (m *member) copyFrom(host *member) protocol.Record {
	if m.world.settings.Replicas != ownerPlacement {
		read := wire.Read{Query: query.Query{Window: ring.AllNames, Limit: 10, Tombstones: true}}
		return m.ask(host, &wire.Fetch{Reads: []wire.Read{read}}).(*wire.Fetched).Slices[0].Records[0]
	}
	return recordIn(m.ask(host, &wire.Scan{Query: query.Query{Window: ring.AllNames, Limit: 10}, Budget: 1 << 20}).(*wire.Scanned).Items[0])
}

// bucketAt returns the bucket that a host serves. No test has enough records for a second.
func (m *member) bucketAt(host *member) *descriptor.Descriptor {
	examine := func(q wire.Inquiry) wire.Report {
		return m.ask(host, &wire.Examine{Inquiries: []wire.Inquiry{q}}).(*wire.Examined).Reports[0]
	}
	for _, d := range examine(wire.Inquiry{Window: ring.AllNames}).Leads {
		if examine(wire.Inquiry{Bucket: d.ID()}).State == wire.Serving {
			return d
		}
	}
	return nil
}

func (m *member) offer(to *member, r protocol.Record) wire.Message {
	return m.ask(to, &wire.Deliver{Parcels: []wire.Parcel{{Bucket: m.bucketAt(to).ID(), Rows: wire.Rows{Records: []protocol.Record{r}}}}})
}

// serves has m pass each record that it serves through alter.
func (m *member) serves(alter func(*protocol.Record)) {
	if m.world.settings.Replicas != ownerPlacement {
		lies(m, func(_ *wire.Fetch, reply *wire.Fetched) {
			s := &reply.Slices[0]
			for i := range s.Records {
				alter(&s.Records[i])
			}
			s.Digest[0]++ // so that it is asked for its records
		})
		return
	}
	lies(m, func(_ *wire.Scan, reply *wire.Scanned) {
		for i, item := range reply.Items {
			r := recordIn(item)
			alter(&r)
			reply.Items[i].Payload = r.AppendBody(nil)
		}
	})
}

// forgeries make, of a genuine record, one that its publisher did not sign for
// this network.
var forgeries = map[string]func(r *protocol.Record, publisher, liar *member){
	"another value":    func(r *protocol.Record, _, _ *member) { r.Seq, r.Value = r.Seq+1, []byte("forged") },
	"a deletion":       func(r *protocol.Record, _, _ *member) { r.Seq, r.Value, r.Deleted = r.Seq+1, nil, true },
	"a higher version": func(r *protocol.Record, _, _ *member) { r.Seq++ },
	"the liar's signature": func(r *protocol.Record, publisher, liar *member) {
		r.Seq, r.Value, r.Publisher = r.Seq+1, []byte("forged"), ""
		liar.world.check(r.Sign(networkName, liar.key))
		r.Publisher = publisher.ID()
	},
	"another network": func(r *protocol.Record, publisher, _ *member) {
		r.Seq, r.Value = r.Seq+1, []byte("meant for another network")
		publisher.world.check(r.Sign("drafts", publisher.key))
	},
}

// replicated returns an honest host and a liar, of three that hold a client's record.
// A client hosts nothing, so only its signature speaks for the record. The liar is the first voter.
func replicated(w *world) (honest, liar, publisher *member) {
	hosts, publisher := []*member{w.join(), w.join(), w.join()}, w.client()
	var voters descriptor.Voters
	testnet.Eventually(w.t, patience, func() error {
		report, err := hosts[0].Check(w.context())
		if err != nil || len(report.Violations) > 0 {
			return fmt.Errorf("check: %+v, %w", report, err)
		}
		voters = publisher.bucketAt(hosts[0]).Voters
		return nil
	})
	slices.SortFunc(hosts, func(a, b *member) int { return voters.IndexOf(a.self) - voters.IndexOf(b.self) })
	publisher.put("a", "genuine")
	return hosts[1], hosts[0], publisher
}

// mustListDespite lists until the liar has served an altered record, since a reader asks the voters by turns.
func (m *member) mustListDespite(liar *member, alter func(*protocol.Record), want ...string) {
	m.world.t.Helper()
	var lied atomic.Bool
	liar.serves(func(r *protocol.Record) {
		alter(r)
		lied.Store(true)
	})
	for range 100 {
		if m.mustList(want...); lied.Load() {
			return
		}
	}
	m.world.t.Fatal("the liar was never asked")
}

func TestAForgedRecordIsNotStored(t *testing.T) {
	for name, forge := range forgeries {
		t.Run(name, func(t *testing.T) {
			inWorld(t, 3, func(t *testing.T, w *world) {
				honest, liar, publisher := replicated(w)
				r := liar.copyFrom(honest)
				forge(&r, publisher, liar)
				liar.offer(honest, r)
				honest.mustBan(liar)
				honest.mustList("a=genuine")
			})
		})
	}
}

func TestAForgedRecordIsNotRead(t *testing.T) {
	for name, forge := range forgeries {
		t.Run(name, func(t *testing.T) {
			inWorld(t, 3, func(t *testing.T, w *world) {
				_, liar, publisher := replicated(w)
				reader := w.client()
				reader.mustListDespite(liar, func(r *protocol.Record) { forge(r, publisher, liar) }, "a=genuine")
				reader.mustBan(liar)
			})
		})
	}
}

func TestAnAlteredOnlyCopyIsAGap(t *testing.T) {
	inWorld(t, 1, func(t *testing.T, w *world) {
		liar, publisher, reader := w.join(), w.client(), w.client()
		publisher.put("a", "genuine")
		liar.serves(func(r *protocol.Record) { r.Value = []byte("forged") })
		reader.mustBlame(liar.ID())
		reader.mustBan(liar)
	})
}

// The signature holds without the value, so a host must notice that it is missing.
func TestARecordStrippedOfItsValueIsNotStored(t *testing.T) {
	inWorld(t, 3, func(t *testing.T, w *world) {
		honest, liar, publisher := replicated(w)
		r := protocol.Record{Name: "b", Seq: 1, Value: []byte("genuine")}
		w.check(r.Sign(networkName, publisher.key))
		liar.offer(honest, r.Brief())
		honest.mustBan(liar)
		honest.mustList("a=genuine")
	})
}

func TestARecordStrippedOfItsValueIsNotRead(t *testing.T) {
	inWorld(t, 1, func(t *testing.T, w *world) {
		liar, publisher, reader := w.join(), w.client(), w.client()
		publisher.put("a", "genuine")
		liar.serves(func(r *protocol.Record) { *r = r.Brief() })
		reader.mustBlame(liar.ID())
		reader.mustBan(liar)
	})
}

// An honest replica can be behind too, so an old version gets nobody banned.
func TestAReplayedRecordIsNotStored(t *testing.T) {
	inWorld(t, 3, func(t *testing.T, w *world) {
		honest, liar, publisher := replicated(w)
		old := liar.copyFrom(honest)
		replay := func() {
			t.Helper()
			current := liar.copyFrom(honest)
			liar.offer(honest, old)
			if held := liar.copyFrom(honest); held.Seq == old.Seq || !bytes.Equal(held.Signature, current.Signature) {
				t.Errorf("the host went back from %+v to %+v", current, held)
			}
		}
		publisher.put("a", "newer")
		replay()
		w.check(publisher.Delete(w.context(), "a"))
		replay()
	})
}

func TestAReplayedRecordIsNotRead(t *testing.T) {
	inWorld(t, 3, func(t *testing.T, w *world) {
		honest, liar, publisher := replicated(w)
		reader, old := w.client(), liar.copyFrom(honest)
		publisher.put("a", "newer")
		reader.mustListDespite(liar, func(r *protocol.Record) { *r = old }, "a=newer")
		w.check(publisher.Delete(w.context(), "a"))
		for range 10 { // most of these ask the liar
			reader.mustList()
		}
	})
}

// Owner placement keeps no tombstones, so there only its publisher may serve a record.
func TestADeletedRecordCannotBeServedByAnother(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		publisher, liar := w.join("b"), w.join("a")
		old := liar.copyFrom(publisher)
		w.check(publisher.Delete(w.context(), "b"))
		lies(liar, func(_ *wire.Scan, reply *wire.Scanned) {
			revived := wire.Item{Key: ring.Key{Name: "b", Publisher: publisher.self, Host: liar.self}, Right: reply.Items[0].Right, Payload: old.AppendBody(nil)}
			reply.Items[0].Right = revived.Key
			reply.Items = append(reply.Items, revived)
		})
		publisher.mustList("a=genuine")
		publisher.mustBan(liar)
	})
}

func TestAHostCannotInventANewerVersion(t *testing.T) {
	inWorld(t, 3, func(t *testing.T, w *world) {
		honest, liar, publisher := replicated(w)
		const lastSeq = 1<<64 - 1
		lies(liar, func(request *wire.Deliver, reply *wire.Delivered) {
			if len(request.Parcels[0].Records) == 0 {
				return
			}
			invented := request.Parcels[0].Records[0]
			invented.Seq = lastSeq - 1
			reply.Receipts[0].Verdicts[0] = wire.Verdict{Standing: wire.Superseded, Newer: &invented}
			liar.lie.Store(nil)
		})
		publisher.put("a", "newer")
		publisher.mustBan(liar)
		if held := liar.copyFrom(honest); held.Seq == lastSeq || string(held.Value) != "newer" {
			t.Errorf("the publisher wrote %q as version %d", held.Value, held.Seq)
		}
	})
}

// A client that was written from the manual may get a limit wrong, and must be told so.
func TestARecordPastALimitIsRefusedWithTheReason(t *testing.T) {
	inWorld(t, 1, func(t *testing.T, w *world) {
		host, client := w.join("a"), w.client()
		for reason, r := range map[string]protocol.Record{
			"65537 bytes": {Name: "b", Value: make([]byte, protocol.MaxValue+1)},
			"1025 bytes":  {Name: strings.Repeat("b", protocol.MaxName+1)},
			"has 0 bytes": {},
		} {
			r.Publisher, r.Seq = client.ID(), 1
			r.Signature = must(client.key.Sign(r.SignedBytes(networkName)))
			verdicts := client.offer(host, r).(*wire.Delivered).Receipts[0].Verdicts
			if verdicts[0].Standing != wire.Refused || !strings.Contains(verdicts[0].Reason, reason) || host.bans(client) {
				t.Errorf("got %+v, want a refusal with %q and no ban", verdicts[0], reason)
			}
		}
		client.mustList("a=genuine")
	})
}

// Readers take a record from its own publisher on trust, but others will rely on a proof.
func TestAProofIsCheckedEvenFromItsPublisher(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		liar, reader := w.join("a"), w.client()
		liar.serves(func(r *protocol.Record) { r.Signature = bytes.Repeat([]byte{1}, len(r.Signature)) })
		reader.mustList("a=genuine")
		if rows, _ := reader.list(overlay.Proofs()); len(rows) > 0 {
			t.Errorf("listed %q, whose proof does not hold", rows)
		}
	})
}
