package sim

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

func TestAStrangerCanOpenOnlySoManyBucketsAndTheyRetire(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 256}, 1)
	p, stranger := w.Peers[0], ring.PeerOf("stranger")
	put(t, p, "v", "a")
	for _, name := range randomNames(w, 5000) {
		p.Index.Handle(stranger, &wire.Fetch{Reads: []wire.Read{{Start: ring.Key{Name: name}, Intent: wire.Open}}})
	}
	if opened := p.Index.Stats().Buckets - 1; opened == 0 || opened > 256 {
		t.Fatalf("it opened %d", opened)
	}
	put(t, p, "v", "b")
	wantListing(t, p, "a=v", "b=v")
	for waited := 0; p.Index.Stats().Buckets > 3; waited++ {
		if w.Run(10 * time.Second); waited == 60 {
			t.Fatalf("%d are left", p.Index.Stats().Buckets)
		}
	}
}

func TestOneLyingReplicaHidesNothing(t *testing.T) {
	for what, lie := range map[string]func(*wire.Slice){
		"its end":     func(s *wire.Slice) { s.End, s.Window.To, s.Records = ring.Key{Name: "b"}, ring.Key{Name: "b"}, nil },
		"its records": func(s *wire.Slice) { s.Records = s.Records[:len(s.Records)/2] },
		"its count":   func(s *wire.Slice) { s.Count += 7 },
		"its digest":  func(s *wire.Slice) { s.Digest[0]++ },
		"its state":   func(s *wire.Slice) { *s = wire.Slice{} },
		"its window":  func(s *wire.Slice) { s.Window.To, s.Records, s.Count = s.Window.From.After(), nil, 0 },
		"a value": func(s *wire.Slice) {
			for i := range s.Records {
				s.Records[i].Value, s.Records[i].Seq = []byte("forged"), s.Records[i].Seq+uint64(i)
			}
		},
		"its siblings": func(s *wire.Slice) {
			s.Siblings = nil
			for i := range wire.MaxSiblings {
				s.Siblings = append(s.Siblings, ring.PeerOf(fmt.Sprint("invented", i)))
			}
		},
	} {
		t.Run(what, func(t *testing.T) {
			s := newStage(t)
			reader := s.end[0]
			for _, liar := range s.left {
				liar.Lie = func(_, reply wire.Message) wire.Message {
					if fetched, ok := reply.(*wire.Fetched); ok {
						lie(&fetched.Slices[0])
					}
					return reply
				}
				before, count := s.Traffic.ByKind["fetch"], 0
				wantListing(t, reader, "a=1", "x=1")
				succeed(t, s.Do(reader, time.Minute, func(ctx context.Context) (err error) {
					count, err = reader.Index.Count(ctx, query.Query{Window: ring.AllNames})
					return err
				}))
				if liar.Lie = nil; count != 2 || s.Traffic.ByKind["fetch"]-before > 200 {
					t.Errorf("counted %d, with %d requests", count, s.Traffic.ByKind["fetch"]-before)
				}
			}
		})
	}
}

func TestInventedSiblingsHoldUpNoWrite(t *testing.T) {
	s, invented := newStage(t), 0
	s.left[0].Lie = func(_, reply wire.Message) wire.Message {
		if delivered, ok := reply.(*wire.Delivered); ok {
			invented += 2
			delivered.Receipts[0].Siblings = []ring.Peer{ring.PeerOf(fmt.Sprint(invented)), ring.PeerOf(fmt.Sprint(invented + 1))}
		}
		return reply
	}
	succeed(t, s.Do(s.writer, 10*time.Second, func(ctx context.Context) error { return s.writer.Index.Put(ctx, writesOf("2", []string{"x"})) }))
}

func TestAPeerThatNeitherRanksNorHasANodeIsNoSibling(t *testing.T) {
	s := newStage(t)
	s.ask(s.left[0], wire.Read{Start: first, Query: query.Query{Window: ring.AllNames}, Intent: wire.Announce})
	if siblings := s.replica(s.left[0], first).Siblings; len(siblings) != 2 {
		t.Errorf("the siblings are %v", siblings)
	}
}

func TestAStrangerCannotGiveEachRecordABucket(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 1000}, 1)
	p, names := w.Peers[0], slices.Sorted(slices.Values(randomNames(w, 400)))
	put(t, p, "v", names...)
	for _, name := range slices.Backward(names) {
		p.Index.Handle(ring.PeerOf("stranger"), &wire.Fetch{Reads: []wire.Read{{Start: ring.Key{Name: name}, Intent: wire.Open}}})
		w.Run(time.Second / 10)
	}
	if wantCount(t, p, len(names)); p.Index.Stats().Buckets > 257 {
		t.Errorf("there are %d buckets", p.Index.Stats().Buckets)
	}
}

func TestWithTwoReplicasSilentTheThirdsRecordsAreMarkedPartial(t *testing.T) {
	s := newStage(t)
	s.left[0].Suspend(time.Minute)
	s.left[1].Suspend(time.Minute)
	if rows, err := list(s.writer, query.Query{}); len(rows) != 2 || err == nil {
		t.Errorf("got %v and %v", rows, err)
	}
}
