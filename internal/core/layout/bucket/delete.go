package bucket

import (
	"context"
	"errors"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/protocol"
)

// Delete writes a tombstone for every key, since a version that no read finds may yet lie
// at one host. The network is asked only to count those that the store does not know.
func (l *Layout) Delete(ctx context.Context, keys []ring.Key) (deleted int, err error) {
	keys = slices.Compact(slices.SortedFunc(slices.Values(keys), ring.Key.Compare))
	var unknown []ring.Key
	for _, key := range keys {
		entry, stored, err := l.base.DB.Store.Get(ctx, key)
		if err != nil {
			return 0, err
		}
		if !stored || !records.Live(entry.Record, l.base.Local.Env.Now()) {
			unknown = append(unknown, key)
		}
	}
	found, err := l.countLive(ctx, unknown)
	if err != nil {
		return 0, err
	}
	return len(keys) - len(unknown) + found, l.publisher.publish(ctx, tombstonesOf(keys))
}

// DeleteAs asks the network about every key, since other devices write too.
func (l *Layout) DeleteAs(ctx context.Context, signer records.Signer, keys []ring.Key) (deleted int, err error) {
	keys = slices.Compact(slices.SortedFunc(slices.Values(keys), ring.Key.Compare))
	if deleted, err = l.countLive(ctx, keys); err != nil {
		return 0, err
	}
	return deleted, l.shared.publish(ctx, signer, tombstonesOf(keys))
}

func tombstonesOf(keys []ring.Key) []protocol.Record {
	tombstones := make([]protocol.Record, len(keys))
	for i, key := range keys {
		tombstones[i] = protocol.Record{Name: key.Name, Publisher: key.Publisher.PeerID(), Deleted: true}
	}
	return tombstones
}

// countLive returns how many of some sorted keys have a record, or may have one in a hole.
func (l *Layout) countLive(ctx context.Context, keys []ring.Key) (live int, err error) {
	windows := make([]ring.Span, len(keys))
	for i, key := range keys {
		windows[i] = ring.Span{From: key, To: key.After()}
	}
	q := query.Query{Brief: true, Limit: 1}
	for chunk := range slices.Chunk(windows, records.ChunkSize) {
		pages, err := l.client.ReadEach(ctx, records.PageQuery{Query: q}, chunk)
		if err != nil {
			return 0, err
		}
		for i, page := range pages {
			if page != nil {
				live += len(slices.Collect(page.Records))
				continue
			}
			q.Window = chunk[i]
			found, err := records.Get(ctx, l, q.Window.From.Name, q)
			if _, partial := errors.AsType[*scan.PartialError](err); partial || len(found) > 0 {
				live++
			} else if err != nil {
				return 0, err
			}
		}
	}
	return live, nil
}
