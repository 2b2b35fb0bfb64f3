package sim

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

func TestAStrangerCanCutOnlySoManyBucketsAndTheyMerge(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 1000}, 1)
	p, stranger, most := w.Peers[0], ring.PeerOf("stranger"), 0
	put(t, p, "v", randomNames(w, 400)...)
	for cuts := range slices.Chunk(slices.Sorted(slices.Values(randomNames(w, 5000))), 100) {
		request := wire.Cuts{Bucket: bucketOf(w, cuts[0]).ID()}
		for _, name := range cuts {
			request.At = append(request.At, ring.Key{Name: name})
		}
		p.Index.Handle(stranger, &wire.Split{Cuts: []wire.Cuts{request}})
		w.Run(time.Second / 10)
		most = max(most, p.Index.Stats().Buckets)
	}
	if most < 100 || most > 512 {
		t.Fatalf("there were %d buckets", most)
	}
	w.Run(5 * time.Minute)
	if wantCount(t, p, 400); p.Index.Stats().Buckets > 2 {
		t.Errorf("%d are left", p.Index.Stats().Buckets)
	}
}

func TestOneLyingReplicaHidesNothing(t *testing.T) {
	invented := func(s stage, voters ...descriptor.Voter) []*descriptor.Descriptor {
		return descriptor.Found(s.first.Next(epoch, 1), []descriptor.Piece{{From: ring.FirstName, Voters: voters}}, ring.End)
	}
	for what, lie := range map[string]func(stage, *Peer, *wire.Slice){
		"its records": func(_ stage, _ *Peer, s *wire.Slice) { s.Records = s.Records[:len(s.Records)/2] },
		"its count":   func(_ stage, _ *Peer, s *wire.Slice) { s.Count += 7 },
		"its digest":  func(_ stage, _ *Peer, s *wire.Slice) { s.Digest[0]++ },
		"its state":   func(_ stage, _ *Peer, s *wire.Slice) { *s = wire.Slice{} },
		"its window":  func(_ stage, _ *Peer, s *wire.Slice) { s.Window.To, s.Records, s.Count = s.Window.From.After(), nil, 0 },
		"a value": func(_ stage, _ *Peer, s *wire.Slice) {
			for i := range s.Records {
				s.Records[i].Value, s.Records[i].Seq = []byte("forged"), s.Records[i].Seq+uint64(i)
			}
		},
		"its successors": func(st stage, liar *Peer, s *wire.Slice) {
			*s = wire.Slice{Replica: wire.Replica{State: wire.Decided, Leads: invented(st, voters(liar)...)}}
		},
	} {
		t.Run(what, func(t *testing.T) {
			s := newStage(t)
			reader := s.end[0]
			for _, liar := range s.left {
				liar.Lie = func(_, reply wire.Message) wire.Message {
					if fetched, ok := reply.(*wire.Fetched); ok {
						lie(s, liar, &fetched.Slices[0])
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

func TestABucketOfOneLiarHidesNothingAndBeatsNobody(t *testing.T) {
	s := newStage(t)
	liar := s.end[0]
	own := s.usurper(ring.FirstName, liar)
	liar.Lie = func(request, reply wire.Message) wire.Message {
		switch request := request.(type) {
		case *wire.Scan:
			reply.(*wire.Scanned).Buckets = []*descriptor.Descriptor{own}
		case *wire.Fetch:
			reply.(*wire.Fetched).Slices[0] = wire.Slice{Replica: wire.Replica{State: wire.Serving}, Window: request.Reads[0].Window}
		case *wire.Examine:
			for i := range reply.(*wire.Examined).Reports {
				reply.(*wire.Examined).Reports[i] = wire.Report{Replica: wire.Replica{State: wire.Serving, Leads: []*descriptor.Descriptor{own}}, Linked: true}
			}
		}
		return reply
	}
	reader := s.AddClient()
	join(t, reader, liar)
	wantListing(t, reader, "a=1", "x=1")
	for _, p := range s.left {
		p.Index.Handle(liar.ID, &wire.Introduce{Introductions: []wire.Introduction{{Bucket: s.first.ID(), Other: own}}})
	}
	s.stays(wire.Serving, 2*time.Minute, s.first, s.left...)
}

func TestAnInventedSourceTakesNoRangeOver(t *testing.T) {
	s := newStage(t)
	liar := s.end[0]
	source := s.usurper(ring.FirstName, liar)
	successor := source.Split([]descriptor.Piece{{From: ring.FirstName, Voters: voters(s.mid...)}}).Successors[0]
	liar.Lie = func(request, reply wire.Message) wire.Message {
		if examine, ok := request.(*wire.Examine); ok && examine.Inquiries[0].Bucket == source.ID() {
			reply.(*wire.Examined).Reports[0] = wire.Report{Replica: wire.Replica{State: wire.Decided, Leads: []*descriptor.Descriptor{successor}}, Summed: true}
		}
		return reply
	}
	open(wire.Opening{Bucket: successor, Sources: []*descriptor.Descriptor{source}}, s.mid...)
	s.neverServes(time.Minute, successor, s.mid...)
}

func TestAForkHealsAndLosesNothing(t *testing.T) {
	s := newStage(t)
	// The first voter tells each of the others of another decision, and backs both.
	liar, forks := s.left[0], [][]*Peer{s.mid, s.end}
	changes := []*descriptor.Change{s.moveTo(s.mid), s.moveTo(s.end)}
	liar.Lie = func(_, reply wire.Message) wire.Message {
		if examined, ok := reply.(*wire.Examined); ok {
			for i := range examined.Reports {
				examined.Reports[i].State, examined.Reports[i].Leads = wire.Decided, slices.Concat(changes[0].Successors, changes[1].Successors)
			}
		}
		return reply
	}
	refuse(s.left, "vote")
	separate(s.World, append(s.left[1:2:2], s.mid...), append(s.left[2:3:3], s.end...))
	for i, hosts := range forks {
		vote(s.first, agree.Decide, changes[i], s.left[1+i])
		s.await(wire.Serving, changes[i].Successors[0], hosts...)
		plant(t, changes[i].Successors[0], protocol.Record{Name: fmt.Sprint("fork", i), Publisher: "gone", Seq: 1, Value: []byte("1")}, hosts...)
	}
	crash(liar)
	refuse(s.left)
	s.Heal()
	s.Run(30 * time.Second)
	settle(t, s.World)
	wantListing(t, s.writer, "a=1", "fork0=1", "fork1=1", "x=1")
}
