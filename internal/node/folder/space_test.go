package folder

import (
	"crypto/rand"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	rows "github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// crowdedDisk is a disk of 1 GiB that has as much free as the test says.
type crowdedDisk struct {
	vfs.FS
	free atomic.Uint64
}

func (d *crowdedDisk) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{TotalBytes: 1 << 30, AvailBytes: d.free.Load()}, nil
}

func TestANearlyFullDiskTakesAnRSATombstone(t *testing.T) {
	key, _, err := crypto.GenerateKeyPair(crypto.RSA, 2048)
	must(t, err)
	id, err := peer.IDFromPrivateKey(key)
	must(t, err)
	disk := &crowdedDisk{FS: vfs.Default}
	disk.free.Store(1 << 30)
	records, err := rows.Open(t.Context(), openOn(t, newDir(t), disk).store, "photos")
	must(t, err)
	write := func(r protocol.Record) error {
		r.Publisher = id
		must(t, r.Sign("photos", key))
		return records.Write(t.Context(), []rows.Entry{{Record: r, Hosted: true}}, nil)
	}
	must(t, write(protocol.Record{Name: "a", Seq: 1, Value: []byte("1")}))

	disk.free.Store(60 << 20)
	wantError(t, write(protocol.Record{Name: "a", Seq: 2, Value: []byte("2")}), ErrDiskFull)
	wantError(t, write(protocol.Record{Name: "b", Seq: 2, Deleted: true}), ErrDiskFull)
	must(t, write(protocol.Record{Name: "a", Seq: 2, Deleted: true}))
}

func TestANearlyFullDiskTakesNotesButNoRecords(t *testing.T) {
	disk := &crowdedDisk{FS: vfs.Default}
	disk.free.Store(1 << 30)
	records, err := rows.Open(t.Context(), openOn(t, newDir(t), disk).store, "photos")
	must(t, err)
	disk.free.Store(60 << 20)
	large := make([]byte, 4<<10)
	must(t, records.SetMeta(t.Context(), "peers", large))
	must(t, records.Write(t.Context(), nil, nil, rows.Note{In: rows.Outbox, Key: ring.Key{Name: "a"}, Value: large}))
	aside := rows.EntryNote(rows.Aside, rows.Entry{Record: protocol.Record{Name: "a", Publisher: "p", Value: large}})
	wantError(t, records.Write(t.Context(), nil, nil, aside), ErrDiskFull)
}

func TestReclaimingGivesBackTheSpaceOfDeletedRecords(t *testing.T) {
	f := open(t, newDir(t))
	records, err := rows.Open(t.Context(), f.Datastore(), "photos")
	must(t, err)
	var entries []rows.Entry
	var keys []ring.Key
	for i := range 100 {
		r := protocol.Record{Name: fmt.Sprint(i), Publisher: "p", Value: make([]byte, 60<<10)}
		rand.Read(r.Value)
		entries, keys = append(entries, rows.Entry{Record: r}), append(keys, ring.Key{Name: r.Name, Publisher: ring.PeerOf("p")})
	}
	inTables := func() int64 { return f.store.db.Metrics().Total().TablesSize }
	must(t, errors.Join(records.Write(t.Context(), entries, nil), f.store.db.Flush(), records.Write(t.Context(), nil, keys)))
	before := inTables()
	if must(t, records.Reclaim(t.Context())); before < 6e6 || inTables() > 1e5 {
		t.Errorf("the tables went from %d bytes to %d", before, inTables())
	}
}
