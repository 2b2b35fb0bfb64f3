package store_test

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

func open(t *testing.T, ds datastore.Batching, network string) *store.Store {
	t.Helper()
	s, err := store.Open(t.Context(), ds, network)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func entry(name string, publisher peer.ID) store.Entry {
	return store.Entry{Hosted: true, Since: time.Second, Record: protocol.Record{
		Name: name, Publisher: publisher, Seq: 3, Value: []byte("v" + name), Signature: []byte("sig"),
	}}
}

func keyOf(e store.Entry) ring.Key {
	return ring.Key{Name: e.Name, Publisher: ring.PeerOf(string(e.Publisher)), Host: ring.PeerOf("ignored")}
}

func write(t *testing.T, s *store.Store, puts []store.Entry, deletes ...ring.Key) {
	t.Helper()
	if err := s.Write(t.Context(), puts, deletes); err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, s *store.Store, want ...store.Entry) {
	t.Helper()
	listed := 0
	for e, err := range s.All(t.Context()) {
		if listed++; err != nil || !slices.ContainsFunc(want, func(w store.Entry) bool { return reflect.DeepEqual(e, w) }) {
			t.Fatalf("listed %+v, %v", e, err)
		}
	}
	if listed != len(want) {
		t.Fatalf("listed %d entries, want %d", listed, len(want))
	}
	for _, w := range want {
		if got, found, err := s.Get(t.Context(), keyOf(w)); !found || !reflect.DeepEqual(got, w) {
			t.Fatalf("Get(%q) = %+v, %v", w.Name, got, err)
		}
		if body, err := s.Body(t.Context(), keyOf(w)); !slices.Equal(body, w.AppendBody(nil)) {
			t.Fatalf("Body(%q) = %x, %v", w.Name, body, err)
		}
	}
}

func TestNamesAreKeptAsTheyAre(t *testing.T) {
	var entries []store.Entry
	for _, name := range []string{"a/b", "a//b", "a/b/", "a/../b", "A/b", "\u00e9", "e\u0301", "/", ".", "..", "\x00", strings.Repeat("\xff", 1024)} {
		entries = append(entries, entry(name, "p"), entry(name, "q/."))
	}
	entries[0].Hosted, entries[1].Expires = false, time.Unix(9, 9)
	for _, ds := range []datastore.Batching{nil, datastore.NewMapDatastore()} {
		s := open(t, ds, "net")
		write(t, s, entries)
		if ds != nil {
			s = open(t, ds, "net")
		}
		expect(t, s, entries...)

		gone := keyOf(entries[0])
		write(t, s, entries[:1], gone)
		expect(t, s, entries[1:]...)
		if body, err := s.Body(t.Context(), gone); body != nil || err != nil {
			t.Errorf("a deleted entry has body %x, %v", body, err)
		}
	}
}

func TestNetworksShareADatastoreAndNothingElse(t *testing.T) {
	ds := datastore.NewMapDatastore()
	networks := []string{"", "a", "a/", "a/records", "aaaaa", "aaaaab"}
	for _, network := range networks {
		s := open(t, ds, network)
		write(t, s, []store.Entry{entry("in "+network, "p")})
		if value, err := s.Meta(t.Context(), "m"); value != nil || err != nil {
			t.Fatalf("network %q sees meta %q, %v", network, value, err)
		}
		if err := s.SetMeta(t.Context(), "m", []byte("of "+network)); err != nil {
			t.Fatal(err)
		}
	}
	for _, network := range networks {
		s := open(t, ds, network)
		expect(t, s, entry("in "+network, "p"))
		if value, err := s.Meta(t.Context(), "m"); string(value) != "of "+network {
			t.Errorf("network %q has meta %q, %v", network, value, err)
		}
	}
}

const (
	formatKey = "/skipgraph/nDPIN8/format"
	recordKey = "/skipgraph/nDPIN8/records/C4NM4.E0"
)

func datastoreOf(t *testing.T, content map[string]string) datastore.Batching {
	ds := datastore.NewMapDatastore()
	for key, value := range content {
		if err := ds.Put(t.Context(), datastore.RawKey(key), []byte(value)); err != nil {
			t.Fatal(err)
		}
	}
	return ds
}

func TestFormat1IsStillRead(t *testing.T) {
	expect(t, open(t, datastoreOf(t, map[string]string{
		formatKey: "1",
		recordKey: "\x01\x80\xa8\xd6\xb9\x07" + "\x00\x00\x00\x00\x00\x00\x00\x00\x03\x03sig" + "va/b",
	}), "net"), entry("a/b", "p"))
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	ds := datastoreOf(t, map[string]string{formatKey: "3"})
	if _, err := store.Open(t.Context(), ds, "net"); !errors.Is(err, store.ErrFormat) {
		t.Errorf("got %v", err)
	}
	if format, _ := ds.Get(t.Context(), datastore.RawKey(formatKey)); string(format) != "3" {
		t.Errorf("the format became %q", format)
	}
}

func TestAStoreIsUpgradedUntilThatHasSucceeded(t *testing.T) {
	ds, crash := datastoreOf(t, map[string]string{formatKey: "1"}), errors.New("crash")
	for i, start := range []struct {
		outcome  error
		migrates bool
		format   string
	}{{crash, true, "1"}, {nil, true, "2"}, {nil, false, "2"}} {
		migrated := false
		err := open(t, ds, "net").Upgrade(t.Context(), func() error {
			migrated = true
			return start.outcome
		})
		format, _ := ds.Get(t.Context(), datastore.RawKey(formatKey))
		if !errors.Is(err, start.outcome) || migrated != start.migrates || string(format) != start.format {
			t.Errorf("start %d: migrated is %t, the format %q, and the error %v", i, migrated, format, err)
		}
	}
}

func TestANewStoreNeedsNoUpgrade(t *testing.T) {
	for _, ds := range []datastore.Batching{nil, datastoreOf(t, nil)} {
		if err := open(t, ds, "net").Upgrade(t.Context(), func() error { return errors.New("it was migrated") }); err != nil {
			t.Error(err)
		}
	}
}

func TestDamageIsReported(t *testing.T) {
	for _, damage := range []map[string]string{{recordKey: ""}, {recordKey: "\x07\x00x"}, {recordKey: "\x01\x00short"}, {recordKey + "!": "x"}} {
		var last error
		for _, last = range open(t, datastoreOf(t, damage), "net").All(t.Context()) {
		}
		if !errors.Is(last, store.ErrDamaged) {
			t.Errorf("%q: got %v", damage, last)
		}
	}
}

type fullDisk struct{ datastore.Batching }

var errFull = errors.New("no space left")

func (fullDisk) Sync(context.Context, datastore.Key) error { return errFull }

func TestAWriteThatIsNotSyncedIsNotAcknowledged(t *testing.T) {
	s := open(t, fullDisk{datastoreOf(t, map[string]string{formatKey: "1"})}, "net")
	for _, err := range []error{s.Write(t.Context(), []store.Entry{entry("a", "p")}, nil), s.SetMeta(t.Context(), "m", []byte("v"))} {
		if !errors.Is(err, errFull) {
			t.Errorf("got %v", err)
		}
	}
}

func TestMemoryStoreIsCompact(t *testing.T) {
	const n, budget = 50_000, 200
	entries := make([]store.Entry, n)
	for i := range entries {
		entries[i] = entry(fmt.Sprint("src/net/http/", i), "p")
		entries[i].Value, entries[i].Signature = nil, make([]byte, 64)
	}
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	before, s := heap(), open(t, nil, "net")
	write(t, s, entries)
	each := (heap() - before) / n
	if t.Logf("%d bytes an entry", each); each > budget {
		t.Errorf("an entry takes %d bytes besides its name and value, want at most %d", each, budget)
	}
	runtime.KeepAlive(s)
	runtime.KeepAlive(entries)
}
