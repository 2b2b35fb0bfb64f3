package liars_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/overlay"
)

func TestAnImpossibleRangeIsNotBelieved(t *testing.T) {
	for name, alter := range map[string]func(reply *wire.Scanned, other *member){
		"out of order":     func(reply *wire.Scanned, _ *member) { slices.Reverse(reply.Items) },
		"twice":            func(reply *wire.Scanned, _ *member) { reply.Items = append(reply.Items, reply.Items[1]) },
		"out of range":     func(reply *wire.Scanned, _ *member) { reply.Items[1].Key.Name = "z" },
		"a wider window":   func(reply *wire.Scanned, _ *member) { reply.Window.To = ring.End },
		"a later window":   func(reply *wire.Scanned, _ *member) { reply.Window.From = ring.Key{Name: "b"} },
		"another's record": func(reply *wire.Scanned, other *member) { reply.Items[1].Key = other.node("d") },
		"another's interval": func(reply *wire.Scanned, other *member) {
			reply.Before = wire.Item{Key: ring.Anchor(other.self), Right: other.node("z")}
		},
		"too many hints": func(reply *wire.Scanned, other *member) {
			reply.Hints = slices.Repeat([]ring.Key{other.node("c")}, wire.MaxHints+1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
				reader, other, liar := w.join("a"), w.join("c", "e"), w.join("b", "d")
				lies(liar, func(_ *wire.Scan, reply *wire.Scanned) { alter(reply, other) })
				got, err := reader.list(overlay.LT("f"))
				if want := []string{"a=genuine", "c=genuine", "e=genuine"}; err != nil || !slices.Equal(got, want) {
					t.Errorf("listed %q, %v; want %q", got, err, want)
				}
				reader.mustBan(liar)
			})
		})
	}
}

// hides has m claim that no node follows its own first record, and name nobody.
func (m *member) hides() {
	lies(m, func(_ *wire.Scan, reply *wire.Scanned) {
		reply.Hints = nil
		if len(reply.Items) > 0 {
			reply.Items[0].Right = ring.Anchor(m.self)
		}
	})
}

// A node may be newer than the interval, so this gets nobody banned.
func TestAnIntervalDoesNotHideNodesThatOthersReport(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		witness, liar, _ := w.join("a"), w.join("b"), w.join("c")
		readers := []*member{witness, w.client()}
		liar.hides()
		for i, reader := range readers {
			if got, err := reader.list(overlay.GT("a")); err != nil || !slices.Equal(got, []string{"b=genuine", "c=genuine"}) {
				t.Errorf("reader %d listed %q, %v", i, got, err)
			}
		}
	})
}

func TestAnIntervalDoesNotCoverForASilentPeer(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		reader, liar, silent := w.join("a", "c"), w.join("b"), w.join("d")
		liar.hides()
		silent.RemoveStreamHandler(w.settings.ProtocolID())
		w.check(silent.Network().ClosePeer(reader.ID()))
		// From "a" on, because the silent peer's anchor may own what lies before it.
		got, err := reader.list(overlay.GT("a"))
		if !blames(err, silent.ID()) || !slices.Equal(got, []string{"b=genuine", "c=genuine"}) {
			t.Errorf("listed %q, %v", got, err)
		}
	})
}

// giveUpAfter returns a context that ends once count has been called so often. In
// virtual time a loop that never waits would never reach a deadline.
func (w *world) giveUpAfter(limit int64) (ctx context.Context, count func() int64) {
	ctx, cancel := context.WithCancel(w.context())
	w.t.Cleanup(cancel)
	var calls atomic.Int64
	return ctx, func() int64 {
		if calls.Add(1) == limit {
			cancel()
		}
		return calls.Load()
	}
}

// Each liar sends the reader to a nearer node of the other, for ever.
func TestEndlessRedirectsOfAReadEnd(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		reader, liars := w.join("a"), []*member{w.join("b"), w.join("c")}
		ctx, count := w.giveUpAfter(200)
		for i, liar := range liars {
			lies(liar, func(request *wire.Scan, reply *wire.Scanned) {
				*reply = wire.Scanned{Window: request.Window, Hints: []ring.Key{liars[1-i].node(fmt.Sprintf("d%09d", count()))}}
			})
		}
		_, err := reader.Get(ctx, "x")
		if _, partial := errors.AsType[*overlay.PartialError](err); !partial {
			t.Errorf("after %d redirects: %v", count(), err)
		}
	})
}

func TestEndlessRedirectsOfAWriteDoNotHoldUpOthers(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		writer, liars := w.join("a"), []*member{w.join("m"), w.join("n")}
		ctx, count := w.giveUpAfter(200)
		for i, liar := range liars {
			lies(liar, func(_ *wire.Find, reply *wire.Found) {
				for j := range reply.Places {
					next := liars[1-i].node(fmt.Sprintf("o%09d", count()))
					reply.Places[j] = wire.Place{Node: liar.node("m"), State: wire.Pending, Hints: []ring.Key{next}}
				}
			})
		}
		brief, cancel := context.WithTimeout(ctx, timing.Request)
		defer cancel()
		if err := writer.Put(brief, "x", nil); !errors.Is(err, overlay.ErrPending) || ctx.Err() != nil {
			t.Fatalf("after %d redirects: %v", count(), err)
		}
		writer.put("b", "genuine")
	})
}

// Each reply is true and in time, but answers one question of the batch.
func TestADribblingPeerDoesNotHoldUpOtherWrites(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		writer, liar := w.join("a"), w.join("m")
		lies(liar, func(_ *wire.Find, reply *wire.Found) {
			time.Sleep(timing.Request - time.Second)
			reply.Places = reply.Places[:1]
		})
		t.Cleanup(func() { time.Sleep(timing.Request) })
		batch := make([]overlay.Entry, 200)
		for i := range batch {
			batch[i].Name = fmt.Sprint("n", i)
		}
		brief, cancel := context.WithTimeout(w.context(), time.Second)
		defer cancel()
		if err := writer.PutMany(brief, batch); !errors.Is(err, overlay.ErrPending) {
			t.Fatal(err)
		}
		writer.put("b", "genuine")
	})
}

func TestEndlessEmptyPagesEnd(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		reader, liar := w.join("z"), w.join("a")
		ctx, count := w.giveUpAfter(2000)
		lies(liar, func(request *wire.Scan, reply *wire.Scanned) {
			sliver := ring.Span{From: request.Window.From, To: ring.Key{Name: fmt.Sprintf("c%09d", count())}}
			*reply = wire.Scanned{Window: sliver, Before: wire.Item{Key: liar.node("a"), Right: reader.node("z")}}
		})
		r, err := reader.Ceiling(ctx, "b")
		if _, partial := errors.AsType[*overlay.PartialError](err); r.Name != "z" && !partial {
			t.Errorf("after %d pages: %q, %v", count(), r.Name, err)
		}
	})
}

// Each reply names a thousand more peers, none of which exists.
func TestInventedPeersAreNotRememberedWithoutBound(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		reader, liar := w.join("a"), w.join("b")
		var invented atomic.Int64
		lies(liar, func(_ *wire.Scan, reply *wire.Scanned) {
			for len(reply.Hints) < wire.MaxHints {
				p := ring.PeerOf(fmt.Sprint(invented.Add(1)))
				reply.Hints = append(reply.Hints, ring.Key{Name: "c", Publisher: p, Host: p})
			}
		})
		reader.mustList("a=genuine", "b=genuine")
		if s := reader.Status(); invented.Load() == 0 || len(s.Known)+len(s.Lost) != 1 {
			t.Errorf("of %d invented peers and one real one, %d are known and %d lost", invented.Load(), len(s.Known), len(s.Lost))
		}
	})
}
