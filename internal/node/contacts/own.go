package contacts

import (
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/record"
)

// OwnRecord is the record of its addresses that this peer sends to others. The host's
// own would do, but an application can switch that off.
type OwnRecord struct{ signed atomic.Pointer[[]byte] }

// Load returns the record, or nil if there is none. A new pointer is a new version.
func (o *OwnRecord) Load() *[]byte { return o.signed.Load() }

// Sign renews the record. A host that does not give its key out has none.
func (o *OwnRecord) Sign(h host.Host) error {
	key := h.Peerstore().PrivKey(h.ID())
	if key == nil {
		return nil
	}
	envelope, err := record.Seal(peer.PeerRecordFromAddrInfo(*host.InfoFromHost(h)), key)
	if err != nil {
		return err
	}
	signed, err := envelope.Marshal()
	if err != nil {
		return err
	}
	o.signed.Store(&signed)
	return nil
}
