package records

import (
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/protocol"
)

const day = 24 * time.Hour

var someMoment = Moment{Wall: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC), Running: 100 * day, life: 30 * day}

// later returns m after so much running, and with the wall clock so much further on.
func later(m Moment, running, wall time.Duration) Moment {
	return Moment{Wall: m.Wall.Add(wall), Running: m.Running + running, life: m.life}
}

func TestATombstoneAgesByRunningTimeAlone(t *testing.T) {
	// Its publisher's clock is 40 days slow.
	tombstone := protocol.Record{Deleted: true, Seq: uint64(someMoment.Wall.Add(-40 * day).UnixNano())}
	for why, test := range map[string]struct {
		arrivedAged, running, wall, age time.Duration
	}{
		"its number is not its age":       {},
		"a network that is off":           {running: day, wall: 35 * day, age: day},
		"a clock that goes back":          {running: 30 * day, wall: -day, age: 30 * day},
		"its age travels with it":         {arrivedAged: 20 * day, running: 9 * day, age: 29 * day},
		"and counts":                      {arrivedAged: 20 * day, running: 10 * day, age: 30 * day},
		"no age is greater than its life": {arrivedAged: Never, age: 30 * day},
	} {
		e, then := someMoment.Entry(tombstone, test.arrivedAged, true), later(someMoment, test.running, test.wall)
		if due := test.age >= 30*day; then.Age(e) != test.age || then.Due(e) != due || then.Outlived(test.age) != due {
			t.Errorf("%s: its age is %v, and due is %t", why, then.Age(e), then.Due(e))
		}
	}
}

func TestAWrongClockHidesARecordAndDoesNotDestroyIt(t *testing.T) {
	const ttl = 30 * time.Minute
	record := protocol.Record{Seq: uint64(someMoment.Wall.UnixNano()), Expires: someMoment.Wall.Add(ttl), Value: []byte("v")}
	for why, test := range map[string]struct {
		// fastAtFirst is the clock's error as the record arrives.
		fastAtFirst, running, wall time.Duration
		live, due                  bool
	}{
		"before its time":                  {running: ttl - 1, wall: ttl - 1, live: true},
		"at its time":                      {running: ttl, wall: ttl, due: true},
		"a clock that jumps ahead":         {running: 15 * time.Second, wall: time.Hour},
		"a clock that was ahead all along": {fastAtFirst: time.Hour, running: 15 * time.Second, wall: time.Hour},
		"that, once the TTL has been run":  {fastAtFirst: time.Hour, running: ttl, wall: 2 * time.Hour, due: true},
		"a clock that stands":              {running: 2 * ttl, live: true},
	} {
		e, then := later(someMoment, 0, test.fastAtFirst).Entry(record, 0, true), later(someMoment, test.running, test.wall)
		if live, due := Live(e.Record, then.Wall), then.Due(e); live != test.live || due != test.due || then.Age(e) != 0 {
			t.Errorf("%s: live is %t, due %t, and its age %v", why, live, due, then.Age(e))
		}
	}
	if due := someMoment.DueAt(someMoment.Entry(protocol.Record{}, day, true)); due != Never {
		t.Errorf("a record with no TTL is due at %v", due)
	}
}

func TestWhatRemainsOfAnExpiredRecordIsANewTombstone(t *testing.T) {
	e := someMoment.Entry(protocol.Record{Seq: 7, Expires: someMoment.Wall, Value: []byte("v")}, 0, true)
	then := later(someMoment, day, day)
	remains := then.Remains(*e)
	if !IsTombstone(remains.Record) || remains.Value != nil || remains.Seq != 7 || !remains.Hosted || then.DueAt(remains) != then.Running+30*day {
		t.Errorf("got %+v, due at %v", remains, then.DueAt(remains))
	}
}

func TestRunningTimeOutlastsARestartAndLeavesOutTheAbsence(t *testing.T) {
	const life, ticks = 1000 * timing.Tick, 100
	s, now := newDB(t, Quota{}).Store, someMoment.Wall
	for run := 1; run <= 2; run++ {
		clock, err := LoadClock(t.Context(), s, life)
		if err != nil {
			t.Fatal(err)
		}
		for range ticks {
			now = now.Add(timing.Tick)
			clock.Advance(now)
		}
		if got, want := clock.At(now).Running, time.Duration(run*ticks)*timing.Tick; got != want {
			t.Errorf("after run %d it has run for %v, want %v", run, got, want)
		}
		if horizon := clock.Horizon(now, 0); !horizon.Before(someMoment.Wall) {
			t.Errorf("after run %d the horizon is %v, though no tombstone can have been collected", run, horizon)
		}
		if err := clock.Save(t.Context()); err != nil {
			t.Fatal(err)
		}
		now = now.Add(10 * life)
	}
}

func TestTheHorizonIsAfterATombstoneThatAgedElsewhere(t *testing.T) {
	const life = 1000 * timing.Tick
	clock, err := LoadClock(t.Context(), newDB(t, Quota{}).Store, life)
	if err != nil {
		t.Fatal(err)
	}
	now := someMoment.Wall
	run := func(d time.Duration) {
		for range d / timing.Tick {
			now = now.Add(timing.Tick)
			clock.Advance(now)
		}
	}
	run(life)
	now = now.Add(5 * life) // this peer is off
	run(timing.Tick)
	made, e := now.Add(-life/2), clock.At(now).Entry(protocol.Record{Deleted: true}, life/2, true)
	run(life / 2)
	if !clock.At(now).Due(e) {
		t.Fatal("it is not due")
	}
	if horizon := clock.Horizon(now, e.Since+e.Aged); !horizon.After(made) || horizon.After(made.Add(life/10)) {
		t.Errorf("for a tombstone of %v the horizon is %v", made, horizon)
	}
}
