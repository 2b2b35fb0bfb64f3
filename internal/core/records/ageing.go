package records

import (
	"errors"
	"math"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// Never is the running time of what is never due.
const Never = time.Duration(math.MaxInt64)

// maxGrace bounds how long a record that arrives expired keeps its value.
const maxGrace = time.Hour

// Moment is the present by the wall clock, which may be wrong, and in running time. It has the
// rules by which rows age. A wrong wall clock can hide a record, and never destroys one.
type Moment struct {
	Wall    time.Time
	Running time.Duration
	life    time.Duration
}

// Entry returns how a record is stored now. A tombstone may have aged elsewhere.
func (m Moment) Entry(r protocol.Record, age time.Duration, hosted bool) *store.Entry {
	e := &store.Entry{Record: r, Hosted: hosted, Since: m.Running}
	switch {
	case IsTombstone(r):
		e.Aged = min(age, m.life)
		e.Since -= e.Aged
	case !r.Expires.IsZero():
		// Its number shows when it was written, by the same clock as its expiry.
		ttl := r.Expires.Sub(time.Unix(0, int64(r.Seq)))
		e.Since += min(max(r.Expires.Sub(m.Wall), min(ttl, maxGrace), 0), m.life)
	}
	return e
}

// Age returns for how long a tombstone has been hosted, here or elsewhere. Other rows have no age,
// nor has a publisher's own copy, which may have been pending for all that time.
func (m Moment) Age(e *store.Entry) time.Duration {
	if !IsTombstone(e.Record) || !e.Hosted {
		return 0
	}
	return max(m.Running-e.Since, 0)
}

// Younger returns a tombstone with less age. It keeps the age with which it arrived.
func (m Moment) Younger(e store.Entry, by time.Duration) *store.Entry {
	e.Since = min(e.Since+by, m.Running-e.Aged)
	return &e
}

// Outlived reports whether a tombstone of some age is due to be collected.
func (m Moment) Outlived(age time.Duration) bool { return age >= m.life }

// DueAt returns the running time at which a tombstone is collected, or a record that has
// expired becomes one.
func (m Moment) DueAt(e *store.Entry) time.Duration {
	switch {
	case IsTombstone(e.Record):
		return e.Since + m.life
	case e.Expires.IsZero():
		return Never
	}
	return max(e.Since, m.Running+min(e.Expires.Sub(m.Wall), m.life))
}

// Due reports whether DueAt has come.
func (m Moment) Due(e *store.Entry) bool { return m.DueAt(e) <= m.Running }

// Remains returns what is kept of a record that has expired. It loses its value and becomes
// a tombstone, since it must still hide older versions.
func (m Moment) Remains(e store.Entry) *store.Entry { return m.Entry(e.Brief(), 0, e.Hosted) }

// Live reports whether readers are shown a record.
func Live(r protocol.Record, now time.Time) bool { return !IsTombstone(r) && !Expired(r, now) }

// Stripped reports whether a record lacks its value though it cannot have expired. Its
// signature still holds, so sending it is a lie of its own.
func Stripped(r protocol.Record) bool { return r.ValueHash != nil && r.Expires.IsZero() }

// ErrStale means that a copy is too old for a record of it to be spread.
var ErrStale = errors.New("the copy is older than the deletions that the hosts remember, and has a record that they lack")

// Portable reports whether a version can be brought to other hosts: it is signed, and lacks no value that counts.
func Portable(r protocol.Record, now time.Time) bool { return len(r.Signature) > 0 && !Robbed(&r, now) }

// Robbed reports whether a row has lost its value although it has not expired by this clock.
// It then differs from a copy that has the value, so that it is repaired.
func Robbed(r *protocol.Record, now time.Time) bool { return r.ValueHash != nil && !Expired(*r, now) }
