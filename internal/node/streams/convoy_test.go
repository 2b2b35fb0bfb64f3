package streams

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

func getOf(name string) wire.Message {
	return &wire.Fetch{Reads: []wire.Read{{Query: query.Query{Window: ring.SpanOfName(name), Limit: 1}}}}
}

func putOf(name string) wire.Message {
	record := protocol.Record{Name: name, Publisher: "p", Seq: 1, Signature: make([]byte, 64)}
	return &wire.Deliver{Parcels: []wire.Parcel{{Rows: wire.Rows{Records: []protocol.Record{record}}}}}
}

// naming answers up to most items of a batch with their names, after a delay, and counts the batches.
func naming(most int, delay time.Duration, batches *atomic.Int64) handler {
	return func(_ ring.Peer, m wire.Message) wire.Message {
		batches.Add(1)
		time.Sleep(delay)
		if fetch, ok := m.(*wire.Fetch); ok {
			reply := &wire.Fetched{}
			for _, read := range fetch.Reads[:min(most, len(fetch.Reads))] {
				reply.Slices = append(reply.Slices, wire.Slice{Window: read.Window})
			}
			return reply
		}
		reply, parcels := &wire.Delivered{}, m.(*wire.Deliver).Parcels
		for _, parcel := range parcels[:min(most, len(parcels))] {
			reply.Receipts = append(reply.Receipts, wire.Receipt{Verdicts: []wire.Verdict{{Reason: parcel.Records[0].Name}}})
		}
		return reply
	}
}

func nameIn(reply wire.Message) string {
	switch m := reply.(type) {
	case *wire.Fetched:
		if len(m.Slices) == 1 {
			return m.Slices[0].Window.From.Name
		}
	case *wire.Delivered:
		if len(m.Receipts) == 1 {
			return m.Receipts[0].Verdicts[0].Reason
		}
	}
	return fmt.Sprintf("%+v", reply)
}

func TestSmallRequestsShareMessagesAndKeepTheirOwnAnswers(t *testing.T) {
	rangeOf := func(name string) wire.Message {
		return &wire.Fetch{Reads: []wire.Read{{Query: query.Query{Window: ring.Span{From: ring.Key{Name: name}, To: ring.End}, Limit: 1}}}}
	}
	for what, test := range map[string]struct {
		request                 func(string) wire.Message
		callers, most, messages int
	}{
		"gets":                   {getOf, 10, 100, 2},
		"puts":                   {putOf, 10, 100, 2},
		"more than one can take": {getOf, 30, 100, 3},
		"answered in part":       {putOf, 10, 4, 7},
		"ranges":                 {rangeOf, 10, 100, 10},
	} {
		var batches atomic.Int64
		inBubble(t, naming(test.most, time.Second, &batches), func(t *testing.T, client, server *Transport) {
			wave := make([]wire.Call, test.callers)
			for i := range wave {
				wave[i] = wire.Call{To: server.self(), Request: test.request(fmt.Sprint(i))}
			}
			for i, reply := range client.Wave(t.Context(), wave) {
				if got := nameIn(reply); got != fmt.Sprint(i) {
					t.Errorf("%s: caller %d got %s", what, i, got)
				}
			}
			if got := int(batches.Load()); got != test.messages {
				t.Errorf("%s: %d messages, want %d", what, got, test.messages)
			}
		})
	}
}

func TestAConvoyOutlivesItsFirstCallerAndDoesNotWaitForASlowReply(t *testing.T) {
	inBubble(t, naming(100, time.Second, new(atomic.Int64)), func(t *testing.T, client, server *Transport) {
		go client.ask(t.Context(), server, getOf("alone"))
		synctest.Wait()
		hasty, giveUp := context.WithCancel(t.Context())
		go client.ask(hasty, server, getOf("first"))
		synctest.Wait()
		giveUp()
		began := time.Now()
		if got := nameIn(client.ask(t.Context(), server, getOf("second"))); got != "second" || time.Since(began) != time.Second+convoyWait {
			t.Errorf("got %s after %v", got, time.Since(began))
		}
	})
}
