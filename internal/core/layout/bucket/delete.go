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
	var tombstones []protocol.Record
	var unknown []ring.Span
	for _, key := range slices.Compact(slices.SortedFunc(slices.Values(keys), ring.Key.Compare)) {
		entry, stored, err := l.base.DB.Store.Get(ctx, key)
		if err != nil {
			return 0, err
		}
		if stored && records.Live(entry.Record, l.base.Local.Env.Now()) {
			deleted++
		} else {
			unknown = append(unknown, ring.Span{From: key, To: key.After()})
		}
		tombstones = append(tombstones, protocol.Record{Name: key.Name, Publisher: key.Publisher.PeerID(), Deleted: true})
	}
	q := query.Query{Brief: true, Limit: 1}
	for chunk := range slices.Chunk(unknown, records.ChunkSize) {
		pages, err := l.client.ReadEach(ctx, records.PageQuery{Query: q}, chunk)
		if err != nil {
			return 0, err
		}
		for i, page := range pages {
			if page != nil {
				deleted += len(slices.Collect(page.Records))
				continue
			}
			q.Window = chunk[i]
			found, err := records.Get(ctx, l, q.Window.From.Name, q)
			if _, partial := errors.AsType[*scan.PartialError](err); partial || len(found) > 0 {
				deleted++
			} else if err != nil {
				return 0, err
			}
		}
	}
	return deleted, l.publisher.publish(ctx, tombstones)
}
