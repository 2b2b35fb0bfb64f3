// Package discovery lets libp2p peers find each other through an index. It implements
// libp2p's Discovery, so it can stand in for the DHT's:
//
//	pubsub.NewGossipSub(ctx, h, pubsub.WithDiscovery(discovery.New(h, node, "discovery/")))
//
// An advertisement is a record with a TTL, named PREFIX NAMESPACE / PEER, with the namespace
// escaped as in a URL's path. Its value is the peer's signed addresses.
package discovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"time"

	libp2p "github.com/libp2p/go-libp2p/core/discovery"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/record"

	"github.com/skipgraph/skipgraph/overlay"
)

const (
	// DefaultTTL is how long a peer that has stopped advertising is still found.
	DefaultTTL = 3 * time.Minute
	// DefaultLimit is how many peers FindPeers gives, as with the DHT.
	DefaultLimit = 100
)

// Discovery is safe for concurrent use.
type Discovery struct {
	host   host.Host
	node   *overlay.Node
	prefix string
}

var _ libp2p.Discovery = (*Discovery)(nil)

// New returns a Discovery that advertises h. All its names begin with prefix, on which the peers must agree.
func New(h host.Host, node *overlay.Node, prefix string) *Discovery {
	return &Discovery{host: h, node: node, prefix: prefix}
}

func (d *Discovery) folderOf(namespace string) string {
	return d.prefix + url.PathEscape(namespace) + "/"
}

// Advertise publishes the host's addresses. It returns the time after which to call it again,
// which leaves a third of the record's life for that call.
func (d *Discovery) Advertise(ctx context.Context, namespace string, options ...libp2p.Option) (time.Duration, error) {
	var o libp2p.Options
	if err := o.Apply(options...); err != nil {
		return 0, err
	}
	addresses, err := d.signedAddresses()
	if err != nil {
		return 0, fmt.Errorf("signing the host's addresses: %w", err)
	}
	ttl := cmp.Or(o.Ttl, DefaultTTL)
	if err := d.node.Put(ctx, d.folderOf(namespace)+d.host.ID().String(), addresses, overlay.TTL(ttl)); err != nil {
		return 0, err
	}
	return ttl * 2 / 3, nil
}

// signedAddresses has a signature of its own, since the record's may be that of a key which devices share.
func (d *Discovery) signedAddresses() ([]byte, error) {
	key := d.host.Peerstore().PrivKey(d.host.ID())
	if key == nil {
		return nil, errors.New("its peerstore lacks its private key")
	}
	envelope, err := record.Seal(peer.PeerRecordFromAddrInfo(*host.InfoFromHost(d.host)), key)
	if err != nil {
		return nil, err
	}
	return envelope.Marshal()
}

// FindPeers returns the other peers that advertise a namespace, in a channel that is closed
// already. It begins after this peer's own place, so that peers do not all choose the same few.
// Silent hosts are an error only if it finds nobody.
func (d *Discovery) FindPeers(ctx context.Context, namespace string, options ...libp2p.Option) (<-chan peer.AddrInfo, error) {
	var o libp2p.Options
	if err := o.Apply(options...); err != nil {
		return nil, err
	}
	found, err := d.find(ctx, d.folderOf(namespace), cmp.Or(max(o.Limit, 0), DefaultLimit))
	if _, partial := errors.AsType[*overlay.PartialError](err); err != nil && (!partial || len(found) == 0) {
		return nil, err
	}
	peers := make(chan peer.AddrInfo, len(found))
	for _, info := range found {
		peers <- info
	}
	close(peers)
	return peers, nil
}

func (d *Discovery) find(ctx context.Context, folder string, limit int) (found []peer.AddrInfo, trouble error) {
	own, met := folder+d.host.ID().String(), map[peer.ID]bool{}
	for _, half := range []overlay.QueryOption{overlay.GT(own), overlay.LT(own)} {
		for r, err := range d.node.Range(ctx, overlay.Prefix(folder), half) {
			if err != nil {
				trouble = err
				break
			}
			if info, genuine := addressesIn(r.Value); genuine && r.Name == folder+info.ID.String() && !met[info.ID] {
				met[info.ID], found = true, append(found, info)
			}
			if len(found) == limit {
				return found, nil
			}
		}
	}
	return found, trouble
}

func addressesIn(value []byte) (_ peer.AddrInfo, genuine bool) {
	var addresses peer.PeerRecord
	envelope, err := record.ConsumeTypedEnvelope(value, &addresses)
	return peer.AddrInfo{ID: addresses.PeerID, Addrs: addresses.Addrs}, err == nil && addresses.PeerID.MatchesPublicKey(envelope.PublicKey)
}
