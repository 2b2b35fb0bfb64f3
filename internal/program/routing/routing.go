// Package routing answers IPFS's Delegated Routing V1 from the index. The names that it goes by are in docs/ipfs.md.
package routing

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/boxo/routing/http/server"
	"github.com/ipfs/boxo/routing/http/types"
	"github.com/ipfs/boxo/routing/http/types/iter"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/routing"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipgraph/skipgraph/overlay"
)

// These begin the names of each kind of record.
const (
	// ProvidersPrefix is followed by a CID, and perhaps by a slash and anything.
	ProvidersPrefix = "ipfs/providers/"
	peersPrefix     = "ipfs/peers/"
	ipnsPrefix      = "ipfs/ipns/"
)

// maxRecords bounds those that are read for one name, since anybody may publish it.
const maxRecords = 1024

// router implements [server.DelegatedRouter].
type router struct {
	node *overlay.Node
	// publishing keeps an older IPNS record from overtaking a newer one.
	publishing sync.Mutex
}

// Handler serves /routing/v1.
func Handler(node *overlay.Node, metrics prometheus.Registerer) http.Handler {
	return server.Handler(&router{node: node}, server.WithPrometheusRegistry(metrics))
}

func (r *router) FindProviders(ctx context.Context, content cid.Cid, limit int) (iter.ResultIter[types.Record], error) {
	var names []string
	for _, form := range formsOf(content) {
		names = append(names, ProvidersPrefix+form.String())
	}
	providers, err := r.peersUnder(ctx, names, func(peer.ID) bool { return true })
	if limit > 0 {
		providers = providers[:min(len(providers), limit)]
	}
	found := make([]types.Record, len(providers))
	for i, p := range providers {
		found[i] = p
	}
	return iter.ToResultIter(iter.FromSlice(found)), err
}

// formsOf returns the usual CIDs of some content. IPFS routes by the hash alone.
func formsOf(content cid.Cid) []cid.Cid {
	hash := content.Hash()
	forms := []cid.Cid{cid.NewCidV1(cid.Raw, hash), cid.NewCidV1(cid.DagProtobuf, hash)}
	if prefix := content.Prefix(); prefix.MhType == multihash.SHA2_256 && prefix.MhLength == 32 {
		forms = append(forms, cid.NewCidV0(hash))
	}
	if !slices.Contains(forms, content) {
		forms = append(forms, content)
	}
	return forms
}

func (r *router) FindPeers(ctx context.Context, id peer.ID, _ int) (iter.ResultIter[*types.PeerRecord], error) {
	found, err := r.peersUnder(ctx, []string{peersPrefix + id.String()}, func(other peer.ID) bool { return other == id })
	return iter.ToResultIter(iter.FromSlice(found)), err
}

// peersUnder returns the wanted peers whose addresses are in the values under some prefixes.
// Silent hosts are an error only if it finds none.
func (r *router) peersUnder(ctx context.Context, prefixes []string, wanted func(peer.ID) bool) (peers []*types.PeerRecord, trouble error) {
	byID := map[peer.ID]*types.PeerRecord{}
	for _, prefix := range prefixes {
		for record, err := range r.node.Range(ctx, overlay.Prefix(prefix), overlay.Limit(maxRecords)) {
			if err != nil {
				trouble = err
			}
			for word := range strings.FieldsSeq(string(record.Value)) {
				info, err := peer.AddrInfoFromString(word)
				if err != nil || !wanted(info.ID) {
					continue
				}
				if byID[info.ID] == nil {
					byID[info.ID] = &types.PeerRecord{Schema: types.SchemaPeer, ID: &info.ID}
					peers = append(peers, byID[info.ID])
				}
				addAddresses(byID[info.ID], info.Addrs)
			}
		}
	}
	if len(peers) > 0 {
		return peers, nil
	}
	return nil, trouble
}

func addAddresses(p *types.PeerRecord, addrs []ma.Multiaddr) {
	const maxAddresses = 32
	for _, addr := range addrs {
		if len(p.Addrs) < maxAddresses && !slices.ContainsFunc(p.Addrs, func(known types.Multiaddr) bool { return known.Equal(addr) }) {
			p.Addrs = append(p.Addrs, types.Multiaddr{Multiaddr: addr})
		}
	}
}

// ProvideBitswap was never standardised.
func (*router) ProvideBitswap(context.Context, *server.BitswapWriteProvideRequest) (time.Duration, error) { //nolint:staticcheck // the interface has it
	return 0, errors.New("announce content with `skipgraph import --cid --provider ADDRESS`")
}

// GetClosestPeers is about the public DHT, of which the index knows nothing.
func (*router) GetClosestPeers(context.Context, cid.Cid) (iter.ResultIter[*types.PeerRecord], error) {
	return nil, libp2p.ErrNotFound
}
