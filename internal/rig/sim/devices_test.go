package sim

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// sharedKey is a signing key that several devices have.
var sharedKey = records.Signer{ID: ring.PeerOf("shared"), Sign: sign}

// writeShared deletes if the value is empty.
func writeShared(ctx context.Context, p *Peer, name, value string) (err error) {
	if value == "" {
		_, err = p.Index.DeleteAs(ctx, sharedKey, []string{name})
	} else {
		_, err = p.Index.PutAs(ctx, sharedKey, writesOf(value, []string{name}))
	}
	return err
}

func writeSharedNow(p *Peer, name, value string) error {
	return p.world.Do(p, 40*time.Second, func(ctx context.Context) error { return writeShared(ctx, p, name, value) })
}

// deviceWrite has the times of the world's clock. One that was left pending is never acknowledged.
type deviceWrite struct {
	value        string
	began, acked time.Duration
	pending      bool
}

// mayStand reports whether a name may have a value, after some writes. It may if some write of
// that value was not followed by an acknowledged one.
func mayStand(value string, writes []*deviceWrite) bool {
	return slices.ContainsFunc(writes, func(w *deviceWrite) bool {
		return w.value == value && !slices.ContainsFunc(writes, func(later *deviceWrite) bool { return !w.pending && !later.pending && later.began > w.acked })
	})
}

func TestDevicesWithOneKeyAndClocksAnHourApart(t *testing.T) {
	for seed := range uint64(sized(200) + 6) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			w := grown(t, Config{Seed: seed + 1, Replicas: 3, BucketSize: smallBuckets}, 4)
			devices := []*Peer{w.Peers[0], w.Peers[1], joinedClient(t, w), joinedClient(t, w)}
			devices[0].Skew, devices[2].Skew, devices[3].Skew = -time.Hour, time.Hour, -time.Hour
			w.Net.Jitter, w.Net.Loss = 50*time.Millisecond, 0.002
			random, history := rand.New(rand.NewPCG(seed, 0)), map[string][]*deviceWrite{}
			for round := range 30 {
				if away := w.Peers[2+round/10%2]; round%10 == 3 {
					away.Crash(false)
				} else if round%10 == 7 {
					away.Restart()
				}
				running := 0
				for i := range 1 + random.IntN(4) {
					p, name, write := devices[random.IntN(len(devices))], string(rune('a'+random.IntN(3))), &deviceWrite{}
					if history[name], running = append(history[name], write), running+1; random.IntN(4) > 0 {
						write.value = fmt.Sprint(round, ".", i)
					}
					p.Go(func(ctx context.Context) {
						_ = Sleep(ctx, time.Duration(random.IntN(300))*time.Millisecond) // the context does not end
						write.began = w.Now()
						err := writeShared(ctx, p, name, write.value)
						if write.acked, write.pending, running = w.Now(), err != nil, running-1; write.pending && !errors.Is(err, records.ErrPending) {
							t.Error(err)
						}
					})
				}
				if !w.RunUntil(5*time.Minute, func() bool { return running == 0 }) {
					t.Fatal("a write has not ended")
				}
				checkDevices(t, w.Peers[1], history)
			}
			settle(t, w) // which holds the replicas' digests against each other
			checkDevices(t, w.Peers[2], history)
		})
	}
}

func checkDevices(t *testing.T, reader *Peer, history map[string][]*deviceWrite) {
	t.Helper()
	for _, name := range []string{"a", "b", "c"} {
		var found []protocol.Record
		err := reader.world.Do(reader, time.Minute, func(ctx context.Context) (err error) {
			found, err = reader.Index.Get(ctx, name, query.All())
			return err
		})
		value := ""
		if len(found) > 0 {
			value = string(found[0].Value)
		}
		if err == nil && len(history[name]) > 0 && (len(found) > 1 || !mayStand(value, history[name])) {
			t.Fatalf("at %v, %q has %+v", reader.world.Now(), name, found)
		}
	}
}

func TestTwoVersionsWithOneNumberEndTheSameEverywhere(t *testing.T) {
	s := newStage(t)
	versions := []protocol.Record{{Name: "b", Publisher: "shared", Seq: 7, Value: []byte("1")}, {Name: "b", Publisher: "shared", Seq: 7, Value: []byte("2")}}
	plant(t, s.first, versions[0], s.left[0])
	plant(t, s.first, versions[1], s.left[1:]...)
	versions[0].Name, versions[1].Name = "c", "c"
	plant(t, s.first, versions[1], s.left[0])
	plant(t, s.first, versions[0], s.left[1:]...)
	s.Run(time.Minute)
	for _, name := range []string{"b", "c"} {
		if got := []string{storedAt(s.left[0], name), storedAt(s.left[1], name), storedAt(s.left[2], name)}; len(slices.Compact(got)) != 1 {
			t.Errorf("the voters have %v of %q", got, name)
		}
	}
}

func TestAPendingWriteIsNeverSignedAgain(t *testing.T) {
	for name, away := range map[string]time.Duration{"while the tombstone lasts": time.Minute, "after it has gone": 3 * shortLife} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets, TombstoneLife: shortLife}, 3)
			laptop, phone := joinedClient(t, w), joinedClient(t, w)
			succeed(t, writeSharedNow(laptop, "page", "first"))
			separate(w, []*Peer{laptop}, w.Peers[:3])
			if err := writeSharedNow(laptop, "page", "offline"); !errors.Is(err, records.ErrPending) {
				t.Fatalf("got %v", err)
			}
			laptop.Crash(false)
			succeed(t, writeSharedNow(phone, "page", ""))
			w.Run(away)
			w.Heal()
			laptop.Restart()
			if outbox := laptop.Index.Stats().Outbox; outbox != 1 {
				t.Errorf("it has %d pending writes after a restart", outbox)
			}
			settle(t, w)
			wantListing(t, phone)
		})
	}
}
