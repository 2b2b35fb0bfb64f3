package scan

import (
	"context"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Anchors holds the node of every member, and no other.
var Anchors = ring.Span{From: ring.Start, To: ring.FirstName}

// Members lists the anchors. With a *PartialError, the list may lack some.
func (reader Reader) Members(ctx context.Context) ([]ring.Peer, error) {
	var members []ring.Peer
	var partial PartialError
	for pager := (Pager{Window: Anchors}); !pager.Done(); {
		page, err := reader.Read(ctx, query.Query{Window: pager.Window, Limit: wire.MaxBatch})
		if err != nil {
			return members, err
		}
		pager.Check(&page)
		for _, item := range page.Items {
			members = append(members, item.Key.Host)
		}
		partial.Add(&page, page.Window)
		pager.Pass(&page)
	}
	return members, partial.OrNil()
}
