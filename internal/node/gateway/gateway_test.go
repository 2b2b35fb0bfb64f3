package gateway_test

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/node/gateway/gatewaytest"
	"github.com/skipgraph/skipgraph/internal/node/gateway/pb"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
	"github.com/skipgraph/skipgraph/protocol"
)

// stage is four gateways, and a client that uses the first. It runs in virtual time.
type stage struct {
	*testing.T
	*overlaytest.Network
	client *overlaytest.Peer
	key    crypto.PrivKey
}

var (
	owner   = overlaytest.WithHybrid(0)
	buckets = overlaytest.WithBuckets(16)
)

func onStage(t *testing.T, placement overlaytest.Option, test func(stage), options ...overlay.Option) {
	synctest.Test(t, func(t *testing.T) {
		n := overlaytest.New(t, 4, placement, overlaytest.WithNodeOptions(append(options, overlay.WithGateway())...))
		key, _, _ := crypto.GenerateEd25519Key(nil)
		test(stage{t, n, n.Add(overlay.WithClientMode()), key})
	})
}

func (s stage) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s stage) send(request *pb.Request) *gatewaytest.Call {
	s.Helper()
	call, err := gatewaytest.Send(s.Context(), s.client.Host, s.Peers[0].AddrInfo(), s.Peers[0].Status().Network, request)
	s.must(err)
	s.Cleanup(func() { _ = call.Reset() })
	return call
}

func (s stage) next(call *gatewaytest.Call) *pb.Reply {
	s.Helper()
	reply, err := call.Next()
	s.must(err)
	return reply
}

func (s stage) ask(request *pb.Request) *pb.Reply {
	s.Helper()
	return s.next(s.send(request))
}

func (s stage) wantRefusal(reply *pb.Reply, code pb.Code, reason string) {
	s.Helper()
	if r := reply.Refusal; r == nil || r.Code != code || !strings.Contains(r.Reason, reason) {
		s.Errorf("got %.200v, want %v with %q", reply, code, reason)
	}
}

func (s stage) signed(r protocol.Record) protocol.Record {
	s.must(r.Sign(overlay.DefaultNetwork, s.key))
	return r
}

func (s stage) publish(r protocol.Record) *pb.Reply {
	s.Helper()
	return s.ask(&pb.Request{Publish: &pb.Publish{Record: gatewaytest.Signed(r)}})
}

func TestPublishing(t *testing.T) {
	onStage(t, buckets, func(s stage) {
		frozen := s.signed(protocol.Record{Name: "a", Seq: math.MaxUint64})
		if refusal := s.publish(frozen).GetRefusal(); refusal.GetCode() != pb.Code_REFUSED || !strings.Contains(refusal.GetReason(), "ahead") {
			s.Errorf("a number that nobody could pass got %v", refusal)
		}
		seq := uint64(time.Now().Add(24 * time.Hour).UnixNano())
		first := s.signed(protocol.Record{Name: "a", Seq: seq, Value: []byte("1")})
		for range 2 { // it is safe to repeat
			if reply := s.publish(first); reply.Published == nil || reply.Published.Newer != nil {
				s.Fatalf("got %v", reply)
			}
		}
		if found, err := s.Peers[3].Get(s.Context(), "a"); err != nil || found[0].Publisher != first.Publisher {
			s.Errorf("got %v, %v", found, err)
		}
		for _, stale := range []uint64{1, seq - 1} {
			newer := s.publish(s.signed(protocol.Record{Name: "a", Seq: stale})).GetPublished().GetNewer()
			if r, err := protocol.ParseBody("a", first.Publisher, newer.GetBody()); err != nil || r.Seq != seq || r.Verify(overlay.DefaultNetwork) != nil {
				s.Errorf("for version %d, got %+v, %v", stale, r, err)
			}
		}
		var own uint64
		if s.must(s.Peers[0].Put(s.Context(), "own", nil, overlay.ReportSeq(&own))); own > seq {
			s.Error("a client has moved the gateway's own sequence numbers")
		}
		s.publish(s.signed(protocol.Record{Name: "a", Seq: seq + 1, Deleted: true}))
		if _, err := s.Peers[3].Get(s.Context(), "a"); !errors.Is(err, overlay.ErrNotFound) {
			s.Errorf("after the tombstone: %v", err)
		}
	})
}

// A gateway that passed on what its hosts reject would be banned by them, and its other clients shut out.
func TestABadRecordGetsNoGatewayBanned(t *testing.T) {
	var file struct {
		Network string
		Vectors []struct {
			About, Body string
			Valid       bool
			Row         struct {
				Name      string
				Publisher peer.ID
			}
		}
	}
	text, err := os.ReadFile("../../../protocol/testdata/signatures.json")
	if err = errors.Join(err, json.Unmarshal(text, &file)); err != nil || len(file.Vectors) == 0 {
		t.Fatalf("no vectors: %v", err)
	}
	onStage(t, buckets, func(s stage) {
		stored := map[string]bool{}
		for _, v := range file.Vectors {
			body, err := hex.DecodeString(v.Body)
			s.must(err)
			reply := s.ask(&pb.Request{Publish: &pb.Publish{Record: &pb.Signed{Name: []byte(v.Row.Name), Publisher: []byte(v.Row.Publisher), Body: body}}})
			if (reply.Published != nil) != v.Valid {
				s.Errorf("%s: got %v", v.About, reply)
			}
			if v.Valid {
				stored[v.Row.Name+v.Row.Publisher.String()] = true
			}
		}
		if page := s.ask(&pb.Request{List: &pb.List{}}).GetPage(); len(page.GetRecords()) != len(stored) || page.GetPartial() != nil {
			s.Errorf("of %d records, the gateway lists %d, and lacks %v", len(stored), len(page.GetRecords()), page.GetPartial())
		}
		for _, p := range s.Peers {
			if count, err := p.Count(s.Context(), overlay.Proofs()); count != len(stored) || err != nil {
				s.Errorf("of %d records, a peer counts %d: %v", len(stored), count, err)
			}
			for _, other := range s.Peers {
				s.must(p.Admits(s.Context(), other.ID()))
			}
		}
	}, overlay.WithNetwork(file.Network))
}

func TestAPublishThatBreaksARuleIsRefusedWithTheReason(t *testing.T) {
	onStage(t, buckets, func(s stage) {
		good := s.signed(protocol.Record{Name: "a", Seq: 1, Value: []byte("1")})
		forged, long := good, good
		forged.Value, long.Value = []byte("2"), make([]byte, protocol.MaxValue+1)
		s.wantRefusal(s.publish(forged), pb.Code_INVALID, "did not sign")
		s.wantRefusal(s.publish(good.Brief()), pb.Code_INVALID, "have its value")
		s.wantRefusal(s.publish(long), pb.Code_INVALID, "65537 bytes")
		s.wantRefusal(s.ask(&pb.Request{Publish: &pb.Publish{}}), pb.Code_INVALID, "peer ID")
		s.wantRefusal(s.publish(s.signed(protocol.Record{Name: "bad", Seq: 1})), pb.Code_REFUSED, "a bad name")
		s.wantRefusal(s.publish(s.signed(protocol.Record{Name: "big", Seq: 1, Value: make([]byte, 2000)})), pb.Code_REFUSED, "storage limit")
		// No host has taken the gateway for a liar.
		if reply := s.publish(good); reply.Published == nil {
			s.Errorf("got %v", reply)
		}
	}, overlay.WithMaxStorage(1000), overlay.WithValidator(func(r overlay.Record) error {
		if r.Name == "bad" {
			return errors.New("a bad name")
		}
		return nil
	}))
	onStage(t, owner, func(s stage) {
		s.wantRefusal(s.publish(s.signed(protocol.Record{Name: "a", Seq: 1})), pb.Code_REFUSED, "owner placement")
	})
}

func TestPagesEndAtTheirSizeAndSayWhatTheyLack(t *testing.T) {
	onStage(t, owner, func(s stage) {
		var want, got []string
		for i := range 20 {
			want = append(want, fmt.Sprintf("%02d", i))
			s.must(s.Peers[i%2].Put(s.Context(), want[i], make([]byte, protocol.MaxValue)))
		}
		for list, more := new(pb.List), true; more; {
			page := s.ask(&pb.Request{List: list}).Page
			for _, r := range page.Records {
				got, list.After = append(got, string(r.Name)), &pb.Key{Name: r.Name, Publisher: r.Publisher}
			}
			if more = page.More; len(page.Records) > 4 || page.Partial != nil {
				s.Fatalf("a page has %d records, and lacks %v", len(page.Records), page.Partial)
			}
		}
		if !slices.Equal(got, want) {
			s.Errorf("listed %q", got)
		}
		s.Peers[1].Crash()
		page, counted := s.ask(&pb.Request{List: &pb.List{}}).Page, s.ask(&pb.Request{Count: &pb.Count{}}).Counted
		for _, partial := range []*pb.Missing{page.Partial, counted.Partial, s.ask(&pb.Request{Get: &pb.Get{Name: []byte("01")}}).Page.Partial} {
			if len(partial.GetHoles()) == 0 || peer.ID(partial.Peers[0]) != s.Peers[1].ID() {
				s.Errorf("with a host down, an answer lacks %v", partial)
			}
		}
	})
}

func TestMalformedRequests(t *testing.T) {
	onStage(t, owner, func(s stage) {
		for reason, request := range map[string]*pb.Request{
			"none of those": {},
			"0 bytes":       {Get: &pb.Get{}},
			"a bound":       {Count: &pb.Count{Range: &pb.Range{To: make([]byte, 2000)}}},
			"peer ID":       {Watch: &pb.Watch{Range: &pb.Range{Publishers: [][]byte{[]byte("x")}}}},
			"publisher":     {List: &pb.List{After: &pb.Key{Name: []byte("a")}}},
		} {
			s.wantRefusal(s.ask(request), pb.Code_INVALID, reason)
		}
		huge := s.send(nil)
		_, err := huge.Write([]byte{0xff, 0xff, 0x7f})
		s.must(err)
		s.wantRefusal(s.next(huge), pb.Code_INVALID, "cannot read")
	})
}

func TestOneClientIsBounded(t *testing.T) {
	onStage(t, owner, func(s stage) {
		get, watch := &pb.Request{Get: &pb.Get{Name: []byte("a")}}, &pb.Request{Watch: &pb.Watch{}}
		var watches []*gatewaytest.Call
		for range 8 {
			watches = append(watches, s.send(watch))
			s.next(watches[len(watches)-1])
		}
		s.wantRefusal(s.ask(watch), pb.Code_LIMITED, "at most 8 watches")
		s.must(watches[0].Close())
		if synctest.Wait(); s.Peers[0].Status().GatewayWatches != 7 {
			s.Errorf("there are %d watches", s.Peers[0].Status().GatewayWatches)
		}

		for range 24 - 7 {
			s.send(nil) // which never sends its request
		}
		synctest.Wait()
		s.wantRefusal(s.ask(get), pb.Code_LIMITED, "at most 24")
		time.Sleep(16 * time.Second)

		served := 0
		for ; served < 1000 && s.ask(get).Page != nil; served++ {
		}
		if s.wantRefusal(s.ask(get), pb.Code_LIMITED, "100 requests a second"); served != 400 {
			s.Errorf("a burst of %d was served", served)
		}
		other := s
		if other.client = s.Add(overlay.WithClientMode()); other.ask(get).Page == nil {
			s.Error("another client is refused too")
		}
		if time.Sleep(time.Second); s.ask(get).Page == nil {
			s.Error("it is still refused")
		}
	})
}

func TestAWatchBeatsResumesAndEndsWithItsWelcome(t *testing.T) {
	var denied atomic.Value
	onStage(t, buckets, func(s stage) {
		call := s.send(&pb.Request{Watch: &pb.Watch{}})
		start, began := s.next(call).Event, time.Now()
		if beat := s.next(call).Event; beat.Type != pb.EventType_BOOKMARK || beat.Id != start.Id || time.Since(began) > 10*time.Second {
			s.Errorf("after %v, got %v", time.Since(began), beat)
		}
		s.must(errors.Join(call.Reset(), s.Peers[1].Put(s.Context(), "a", nil)))
		call = s.send(&pb.Request{Watch: &pb.Watch{After: start.Id}})
		if s.next(call); string(s.next(call).Event.GetRecord().GetName()) != "a" {
			s.Error("it was not given what it missed")
		}
		denied.Store(s.client.ID())
		s.must(s.Peers[1].Put(s.Context(), "b", nil))
		s.wantRefusal(s.next(call), pb.Code_FAILED, "excludes")
		s.wantRefusal(s.ask(&pb.Request{Count: &pb.Count{}}), pb.Code_FAILED, "excludes")
	}, overlay.WithPeerFilter(func(id peer.ID) bool { return denied.Load() != id }))
}

func TestAClientThatDoesNotReadIsDropped(t *testing.T) {
	onStage(t, owner, func(s stage) {
		s.send(&pb.Request{Watch: &pb.Watch{}})
		for i := range 40 {
			s.must(s.Peers[1].Put(s.Context(), fmt.Sprint(i), make([]byte, protocol.MaxValue)))
		}
		if time.Sleep(time.Minute); s.Peers[0].Status().GatewayClients != 0 {
			s.Error("it is still served")
		}
	})
}
