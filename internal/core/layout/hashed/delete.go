package hashed

import (
	"context"
	"errors"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Delete writes a tombstone for each record of which some version may exist. Where the
// store has no live record the network is asked, since the data folder may have been lost.
func (l *Layout) Delete(ctx context.Context, keys []ring.Key) (deleted int, err error) {
	var tombstones []protocol.Record
	var unknown, doubtful []ring.Key
	writeTombstone := func(key ring.Key) {
		tombstones = append(tombstones, protocol.Record{Name: key.Name, Publisher: key.Publisher.PeerID(), Deleted: true})
	}
	for _, key := range slices.Compact(slices.SortedFunc(slices.Values(keys), ring.Key.Compare)) {
		switch entry, stored, err := l.base.DB.Store.Get(ctx, key); {
		case err != nil:
			return 0, err
		case !stored:
			unknown = append(unknown, key)
		case records.IsTombstone(entry.Record) || records.Expired(entry.Record, l.base.Local.Env.Now()):
			doubtful = append(doubtful, key) // it may still be pending, so it is written again
		default:
			deleted++
			writeTombstone(key)
		}
	}
	for chunk := range slices.Chunk(unknown, records.ChunkSize) {
		doubtful = append(doubtful, l.mayBeHosted(ctx, chunk)...)
	}
	for _, key := range doubtful {
		found, err := records.Get(ctx, l, key.Name, records.Query{Publishers: []ring.Peer{key.Publisher}, Brief: true})
		if _, partial := errors.AsType[*scan.PartialError](err); partial || len(found) > 0 {
			deleted++
		} else if err != nil {
			return 0, err
		}
		for _, r := range found {
			l.base.Seq.Advance(r.Seq)
		}
		writeTombstone(key)
	}
	return deleted, writer{l.base, l.placer, l.store, l.keeper}.publish(ctx, tombstones)
}

// mayBeHosted drops the keys of which the graph has no node, and no host has a replica.
// Either alone would miss some: a replica that is stored but not linked yet, or one that
// is still at its old hosts.
func (l *Layout) mayBeHosted(ctx context.Context, keys []ring.Key) (hosted []ring.Key) {
	names, ends, undenied := make([]string, len(keys)), make([]ring.Key, len(keys)), make([]int, len(keys))
	for i, key := range keys {
		names[i], ends[i] = key.Name, key.After()
	}
	hosts, err := l.placer.Hosts(ctx, names)
	if err != nil {
		return keys
	}
	x := exchange{placer: l.placer}
	for i, key := range keys {
		undenied[i] = len(hosts[i])
		for _, host := range hosts[i] {
			x.surveys.add(host, wire.Head{Key: key}, func(v wire.Verdict) {
				if v.Standing == wire.Missing || v.Standing == wire.Misplaced {
					undenied[i]--
				}
			})
		}
	}
	x.send(ctx)
	for i, owner := range l.base.Graph.Owners(ctx, ends) {
		if undenied[i] > 0 || !owner.IsNode() || owner.Before() == keys[i] {
			hosted = append(hosted, keys[i])
		}
	}
	return hosted
}
