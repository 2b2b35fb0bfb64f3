package liars_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/rig/sim"
)

var babbleSeeds = flag.Uint64("seeds", 14, "how many seeds of a babbling peer to simulate")

// babbler is a simulated member that says anything which the codec lets through.
// The simulator bans nobody, so it is heard to the end.
type babbler struct {
	*sim.World
	self *sim.Peer
}

func (b babbler) name() string { return string(rune('a' + b.Rand.IntN(26))) }

func (b babbler) peer() ring.Peer {
	choices := []ring.Peer{b.self.ID, b.self.ID, b.Peers[b.Rand.IntN(len(b.Peers))].ID, ring.PeerOf("nobody"), {}}
	return choices[b.Rand.IntN(len(choices))]
}

func (b babbler) key() ring.Key {
	p := b.peer()
	choices := []ring.Key{
		ring.Start, ring.FirstName, {Name: b.name()}, ring.End, ring.Anchor(p), {Publisher: b.peer(), Host: p},
		{Name: b.name(), Publisher: p, Host: p}, {Name: b.name(), Publisher: b.peer(), Host: p},
	}
	return choices[b.Rand.IntN(len(choices))]
}

// garble changes about one part in eight of v.
func (b babbler) garble(v reflect.Value) {
	change := b.Rand.IntN(8) == 0
	switch target := v.Addr().Interface().(type) {
	case *ring.Key:
		if change {
			*target = b.key()
		}
	case *ring.Peer, *time.Time:
	default:
		b.garbleByKind(v, change)
	}
}

func (b babbler) garbleByKind(v reflect.Value, change bool) {
	switch kind := v.Kind(); {
	case kind == reflect.Struct:
		for _, field := range v.Fields() {
			if field.CanSet() { // a descriptor's ID does not travel
				b.garble(field)
			}
		}
	case kind == reflect.Pointer && !v.IsNil():
		b.garble(v.Elem())
	case kind == reflect.Slice && change:
		n := b.Rand.IntN(v.Len() + 3)
		resized := reflect.MakeSlice(v.Type(), n, n)
		for i := reflect.Copy(resized, v); i < n; i++ {
			b.invent(resized.Index(i))
		}
		v.Set(resized)
	case kind == reflect.Slice && v.Type().Elem().Kind() != reflect.Uint8:
		for i := range v.Len() {
			b.garble(v.Index(i))
		}
	case !change:
	case kind == reflect.Bool:
		v.SetBool(!v.Bool())
	case v.CanUint():
		v.SetUint(b.Rand.Uint64N(4))
	case v.CanInt():
		v.SetInt(b.Rand.Int64N(1 << b.Rand.IntN(32)))
	}
}

// invent gives a new item the descriptors that it cannot be sent without: a bucket of the babbler's own.
func (b babbler) invent(v reflect.Value) {
	if target, ok := v.Addr().Interface().(**descriptor.Descriptor); ok {
		pieces := []descriptor.Piece{{From: ring.Key{Name: b.name()}, Voters: descriptor.Voters{{Host: b.self.ID, Store: 1}}}}
		*target = descriptor.Found(descriptor.Generation{Number: b.Rand.Uint64N(4)}, pieces, ring.End)[0]
	} else if v.Kind() == reflect.Struct {
		for _, field := range v.Fields() {
			if field.CanSet() {
				b.invent(field)
			}
		}
	}
}

// overWire returns a copy of m as its receiver would see it, or nil.
func overWire(m wire.Message) wire.Message {
	framed, _ := wire.Append(nil, wire.Frame{Message: m})
	frame, _ := readFrame(bytes.NewBuffer(framed))
	return frame.Message
}

func (b babbler) garbled(m wire.Message) wire.Message {
	if m = overWire(m); m != nil {
		b.garble(reflect.ValueOf(m).Elem())
	}
	return overWire(m)
}

// lie garbles half of the replies, and passes each request on, garbled, as its own.
func (b babbler) lie(request, reply wire.Message) wire.Message {
	if _, swap := request.(*wire.Swap); swap && reply == nil {
		b.Reported = b.Reported[:len(b.Reported)-1] // Its own node blames those who believed it.
	}
	if to, echo := b.Peers[b.Rand.IntN(len(b.Peers))], b.garbled(request); to != b.self && echo != nil {
		b.After(time.Millisecond, func() { to.Index.Handle(b.self.ID, echo) })
	}
	if b.Rand.IntN(2) == 0 {
		return reply
	}
	return b.garbled(reply)
}

// act has an honest peer write or read, and fails on a hang or a forged record.
func (b babbler) act(p *sim.Peer) error {
	var forged error
	err := b.Do(p, 10*time.Second, func(ctx context.Context) error {
		switch name := b.name(); b.Rand.IntN(4) {
		case 0:
			_, err := p.Index.Delete(ctx, []string{name})
			return err
		case 1:
			return p.Index.Put(ctx, []records.Write{{Name: name, Value: []byte(name + p.String())}})
		}
		for r, err := range p.Index.Range(ctx, query.Query{Window: ring.AllNames, Reverse: b.Rand.IntN(2) == 0}) {
			if publisher := string(r.Publisher); err == nil && publisher != b.self.String() && string(r.Value) != r.Name+publisher {
				forged = fmt.Errorf("%v read %q=%q of %s", p, r.Name, r.Value, publisher)
			}
		}
		return nil
	})
	if errors.Is(err, sim.ErrStuck) {
		return err
	}
	return forged
}

func babble(seed uint64) error {
	w := sim.New(sim.Config{Seed: seed, Replicas: []int{0, 3}[seed%2], BucketSize: []int{0, 4}[seed%2], Net: sim.NetConditions{Delay: time.Millisecond, Jitter: 5 * time.Millisecond}})
	defer w.Close()
	if err := w.Grow(6); err != nil {
		return err
	}
	b, honest := babbler{w, w.Peers[0]}, w.Peers[1:]
	if err := w.Do(b.self, time.Minute, func(ctx context.Context) error {
		return b.self.Index.Put(ctx, []records.Write{{Name: "c"}, {Name: "m"}, {Name: "t"}})
	}); err != nil {
		return err
	}
	// Until the first bucket has its voters, its founder is a quorum alone.
	if err := w.Settle(time.Minute); err != nil {
		return err
	}
	b.self.Lie = b.lie
	// A read asks only a quorum, so it may take more to hear a lie that shows.
	for i := 0; i < 60 || i < 600 && len(b.Reported) == 0; i++ {
		if err := b.act(honest[i%len(honest)]); err != nil {
			return err
		}
	}
	liar := b.self.String() + ": "
	if i := slices.IndexFunc(w.Reported, func(line string) bool { return !strings.HasPrefix(line, liar) }); i >= 0 {
		return fmt.Errorf("an honest peer was taken for a liar: %s", w.Reported[i])
	}
	if len(w.Reported) == 0 {
		return errors.New("the babbler was never reported")
	}
	b.self.Crash(true)
	return w.Settle(10 * time.Minute)
}

func TestABabblerHangsNobodyForgesNothingAndLeavesNoTrace(t *testing.T) {
	for seed := range *babbleSeeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			if err := babble(seed); err != nil {
				t.Error(err)
			}
		})
	}
}
