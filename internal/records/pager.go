package records

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/graph"
	"github.com/skipgraph/skipgraph/internal/ring"
)

// maxBarren bounds the pages running that hold no node. A host that cuts every
// page to a sliver could otherwise keep a reader turning them for ever.
const maxBarren = 256

// pager reads a window page by page. Its Window is what is left.
type pager struct {
	graph.Query
	barren int
}

func (p *pager) done() bool { return p.Window.IsEmpty() }

// read returns the next page, and the same one again until that is passed.
func (p *pager) read(ctx context.Context, g *graph.Graph) (graph.Page, error) {
	page, err := g.Read(ctx, p.Query)
	if p.barren++; len(page.Items) > 0 {
		p.barren = 0
	}
	if rest := p.beyond(page); err == nil && p.barren >= maxBarren && !rest.IsEmpty() {
		page.Window, page.Gaps, page.Silent = p.Window, append(page.Gaps, rest), slices.Concat(page.Silent, page.Cutters)
	}
	return page, err
}

func (p *pager) pass(page graph.Page) { p.Window = p.beyond(page) }

func (p *pager) beyond(page graph.Page) ring.Span {
	if p.Reverse {
		return ring.Span{From: p.Window.From, To: page.Window.From}
	}
	return ring.Span{From: page.Window.To, To: p.Window.To}
}
