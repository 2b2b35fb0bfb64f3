package folder

import (
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	rows "github.com/skipgraph/skipgraph/internal/store"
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
