package sim

import (
	"fmt"
	"math"
	"slices"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// Never is the end of an operation that has not ended.
const Never = math.MaxInt64

// Op is a write or a read of one record. Its times count the steps of a run.
type Op struct {
	Read bool
	// Value is empty for a delete, and for a read that found nothing.
	Value string
	Began int64
	// Acked is when the operation succeeded.
	Acked int64
	// returned is when it ended in any way. A write that failed may still take
	// effect, but never after one that began later at the same publisher.
	returned int64
}

// oracle knows every write, and so what each answer may be.
type oracle struct {
	step    int64
	history *btree.BTreeG[*recordHistory]
}

type recordHistory struct {
	key    ring.Key
	writes []*Op
	gets   []Op
}

func newOracle() *oracle {
	return &oracle{history: btree.NewBTreeG(func(a, b *recordHistory) bool { return a.key.Less(b.key) })}
}

func (o *oracle) tick() int64 {
	o.step++
	return o.step
}

func (o *oracle) of(key ring.Key) *recordHistory {
	b, known := o.history.Get(&recordHistory{key: key})
	if !known {
		b = &recordHistory{key: key}
		o.history.Set(b)
	}
	return b
}

func (o *oracle) begin(key ring.Key, value string) *Op {
	op := &Op{Value: value, Began: o.tick(), Acked: Never, returned: Never}
	b := o.of(key)
	b.writes = append(b.writes, op)
	return op
}

func (o *oracle) end(op *Op, acked bool) {
	if op.returned = o.tick(); acked {
		op.Acked = op.returned
	}
}

// abandon ends the writes of a publisher that has crashed.
func (o *oracle) abandon(publisher ring.Peer) {
	now := o.tick()
	o.history.Scan(func(b *recordHistory) bool {
		for _, op := range b.writes {
			if b.key.Publisher == publisher {
				op.returned = min(op.returned, now)
			}
		}
		return true
	})
}

// allows reports whether a read that began at the given step may see value.
func (b *recordHistory) allows(value string, began int64) bool {
	overwritten := func(after int64) bool {
		return slices.ContainsFunc(b.writes, func(op *Op) bool { return op.Began > after && op.Acked < began })
	}
	if value == "" && !overwritten(0) {
		return true
	}
	return slices.ContainsFunc(b.writes, func(op *Op) bool { return op.Value == value && !overwritten(op.returned) })
}

// answer is what a query returned.
type answer struct {
	began   int64
	window  ring.Span // the part that the query got through
	reverse bool
	records []protocol.Record
	holes   []ring.Span
}

// scope says how much of an answer is promised.
type scope struct {
	// current reports whether a record must be no older than its last acknowledged write.
	current func(ring.Key) bool
	// present reports whether a record must be there.
	present func(ring.Key) bool
}

func anyKey(ring.Key) bool { return true }

func keyOf(r protocol.Record) ring.Key {
	return ring.Key{Name: r.Name, Publisher: ring.PeerOf(string(r.Publisher))}
}

// judge holds an answer against promises 1 to 4.
func (o *oracle) judge(a answer, s scope) error {
	seen := map[ring.Key]bool{}
	inHole := func(key ring.Key) bool {
		return slices.ContainsFunc(a.holes, func(hole ring.Span) bool {
			return !hole.Intersect(ring.Span{From: key, To: key.After()}).IsEmpty()
		})
	}
	for i, r := range a.records {
		key, value := keyOf(r), string(r.Value)
		seen[key] = true
		b := o.of(key)
		switch {
		case !a.window.Contains(key):
			return fmt.Errorf("%v is outside the window %v", key, a.window)
		case i > 0 && (keyOf(a.records[i-1]) == key || keyOf(a.records[i-1]).Less(key) == a.reverse):
			return fmt.Errorf("%v is repeated or out of order", key)
		case !slices.ContainsFunc(b.writes, func(op *Op) bool { return op.Value == value }):
			return fmt.Errorf("%v has the value %q, which its publisher never wrote", key, value)
		case s.current(key) && !inHole(key) && !b.allows(value, a.began):
			return fmt.Errorf("%v has the value %q, which was replaced or deleted before", key, value)
		}
	}
	var err error
	o.history.Ascend(&recordHistory{key: a.window.From}, func(b *recordHistory) bool {
		if !a.window.Contains(b.key) {
			return false
		}
		if !seen[b.key] && !b.allows("", a.began) && !inHole(b.key) && s.present(b.key) {
			err = fmt.Errorf("%v is missing, and is in none of the holes %v", b.key, a.holes)
		}
		return err == nil
	})
	return err
}
