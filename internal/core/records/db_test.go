package records

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/env/envtest"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

func newDB(t *testing.T, quota Quota) *DB {
	s, err := store.Open(t.Context(), nil, "test")
	if err != nil {
		t.Fatal(err)
	}
	return NewDB(s, envtest.New(nil), quota, Settings{MaxPerPublisher: quota.perPublisher})
}

// parse reads a publisher's letter and name=value. With no value it is a tombstone.
func parse(word string) protocol.Record {
	name, value, live := strings.Cut(word[1:], "=")
	return protocol.Record{Publisher: peer.ID(word[:1]), Name: name, Value: []byte(value), Deleted: !live}
}

// write stores entries in one update, and returns the names that a quota refused.
func write(t *testing.T, db *DB, entries ...store.Entry) (refused string) {
	err := db.Update(t.Context(), func(b *Batch) error {
		for _, entry := range entries {
			old, err := b.Get(KeyOf(entry.Record))
			if err != nil {
				return err
			}
			if b.OverQuota(old, entry.Record) != "" {
				refused += entry.Name
			} else {
				b.Set(KeyOf(entry.Record), old, &entry)
			}
		}
		return nil
	}, func([]Change) {})
	if err != nil {
		t.Fatal(err)
	}
	return refused
}

// Each case must come out the same whether its writes are one update or many.
func TestQuotas(t *testing.T) {
	twoRecords := Quota{perPublisher: 2}
	sixBytes := func(rows int64) Quota { return Quota{MaxBytes: 6 + rows*rowOverhead} }
	for why, test := range map[string]struct {
		quota           Quota
		writes, refused string
	}{
		"own records do not count as others'": {Quota{MaxOthersBytes: 2 + rowOverhead, Self: KeyOf(parse("Pa=1")).Publisher}, "Pa=1 Qb=1 Pc=1 Qd=1", "d"},
		"no bound":                            {Quota{}, "Pa=1 Pb=1 Pc=1", ""},
		"one record too many":                 {twoRecords, "Pa=1 Pb=1 Pc=1", "c"},
		"each publisher has its own count":    {twoRecords, "Pa=1 Pb=1 Qc=1", ""},
		"an update adds no record":            {twoRecords, "Pa=1 Pb=1 Pa=2", ""},
		"a delete makes room":                 {twoRecords, "Pa=1 Pb=1 Pa Pc=1", ""},
		"undoing a delete needs room":         {twoRecords, "Pa=1 Pb=1 Pa Pc=1 Pa=2", "a"},
		"tombstones of nothing are bounded":   {twoRecords, "Pa Pb Pc", "c"},
		"a real delete is never refused":      {twoRecords, "Pa Pb Pc=1 Pc", ""},
		"a row counts, however short":         {sixBytes(2), "Pa= Pb= Pc=", "c"},
		"names and values count as bytes":     {sixBytes(3), "Pa=12 Qb=12 Pc=", "c"},
		"an update counts what it adds":       {sixBytes(1), "Pa=12 Pa=12345 Pa=123456", "a"},
		"a smaller value makes room":          {sixBytes(2), "Pa=12345 Pa=1 Pb=123", ""},
	} {
		var entries []store.Entry
		singly, db := "", newDB(t, test.quota)
		for _, word := range strings.Fields(test.writes) {
			entries = append(entries, store.Entry{Record: parse(word), Hosted: true})
			singly += write(t, db, entries[len(entries)-1])
		}
		if together := write(t, newDB(t, test.quota), entries...); singly != test.refused || together != test.refused {
			t.Errorf("%s: refused %q singly and %q together, want %q", why, singly, together, test.refused)
		}
	}
}

func TestAMirrorSharesTheQuota(t *testing.T) {
	const row = 2 + rowOverhead
	self := KeyOf(parse("Pa=1")).Publisher
	hosted := func(word string) store.Entry { return store.Entry{Record: parse(word), Hosted: true} }
	for why, test := range map[string]struct {
		quota   Quota
		refused string
	}{
		"a limit for all":     {Quota{MaxBytes: 5 * row, Self: self}, "cd"},
		"a limit for others'": {Quota{MaxOthersBytes: 4 * row, Self: self}, "c"},
	} {
		db := newDB(t, test.quota)
		write(t, db, hosted("Pa=1"), hosted("Qb=1"))
		for mirrored, want := range map[int64]int64{0: 3 * row, row: 2 * row, 4 * row: 0} {
			if db.SetMirrored(mirrored); db.Room() != want {
				t.Errorf("%s: a mirror of %d bytes has room for %d more, want %d", why, mirrored, db.Room(), want)
			}
		}
		db.SetMirrored(3 * row)
		if refused := write(t, db, hosted("Qc=1"), hosted("Pd=1")); refused != test.refused {
			t.Errorf("%s: beside a full mirror, refused %q, want %q", why, refused, test.refused)
		}
	}
	if room := newDB(t, Quota{}).Room(); room < 1<<60 {
		t.Errorf("with no limit there is room for %d bytes", room)
	}
}

func TestAFrozenDBChangesNoRecord(t *testing.T) {
	db, entry := newDB(t, Quota{}), store.Entry{Record: parse("Pa=1"), Hosted: true}
	if err := db.Freeze(t.Context()); err != nil {
		t.Fatal(err)
	}
	err := db.Update(t.Context(), func(b *Batch) error {
		b.Set(KeyOf(entry.Record), nil, &entry)
		return nil
	}, func([]Change) {})
	if !errors.Is(err, member.ErrStopped) || db.Rows() != 0 {
		t.Errorf("got %v, and %d rows", err, db.Rows())
	}
}

func TestExpiry(t *testing.T) {
	now := time.UnixMilli(1_000_000)
	record := func(ttl time.Duration) store.Entry {
		entry := store.Entry{Record: parse("Pa=1"), Hosted: true}
		if ttl != 0 {
			entry.Expires = now.Add(ttl)
		}
		return entry
	}
	for why, test := range map[string]struct {
		versions []store.Entry
		want     string
	}{
		"no TTL":                 {[]store.Entry{record(0)}, "record"},
		"a TTL that runs":        {[]store.Entry{record(time.Millisecond)}, "record"},
		"a TTL that has run out": {[]store.Entry{record(-time.Second)}, "nothing"},
		"it was renewed":         {[]store.Entry{record(-time.Second), record(time.Hour)}, "record"},
		"it was shortened":       {[]store.Entry{record(time.Hour), record(-time.Second)}, "nothing"},
	} {
		db, updates := newDB(t, Quota{perPublisher: 1}), 0
		for _, entry := range test.versions {
			write(t, db, entry)
		}
		for range 2 {
			updates = 0
			count := func([]Change) { updates++ }
			if err := db.Expire(t.Context(), now, count); err != nil {
				t.Fatal(err)
			}
		}
		_, stored, _ := db.Store.Get(t.Context(), KeyOf(test.versions[0].Record))
		got := map[bool]string{false: "nothing", true: "record"}[stored]
		full := write(t, db, store.Entry{Record: parse("Pb=1"), Hosted: true}) != ""
		if got != test.want || full != (got == "record") || updates > 0 {
			t.Errorf("%s: got %s, with the quota full: %t, and %d updates for nothing", why, got, full, updates)
		}
	}
}
