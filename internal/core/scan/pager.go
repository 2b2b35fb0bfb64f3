package scan

import (
	"fmt"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

const (
	// maxEmptyPages bounds the pages in a row that hold no node. A host that cuts every
	// page to a sliver could otherwise keep a reader turning them for ever.
	maxEmptyPages = 256
	// maxHoles bounds a PartialError. The last hole grows to cover any more.
	maxHoles = 1024
)

// Pager keeps the place of a read that goes page by page. Window is what is left.
type Pager struct {
	Window     ring.Span
	Reverse    bool
	emptyPages int
}

// Done reports whether the whole window has been passed.
func (p *Pager) Done() bool { return p.Window.IsEmpty() }

// Check must see each page before it is used. After too many empty ones it makes the
// rest of the window a hole of that page.
func (p *Pager) Check(page *Page) {
	if p.emptyPages++; len(page.Items) > 0 {
		p.emptyPages = 0
	}
	if rest := p.beyond(page); p.emptyPages >= maxEmptyPages && !rest.IsEmpty() {
		page.Window, page.Holes, page.Silent = p.Window, append(page.Holes, rest), slices.Concat(page.Silent, page.Cutters)
	}
}

// Pass moves on to what lies beyond a page.
func (p *Pager) Pass(page *Page) { p.Window = p.beyond(page) }

func (p *Pager) beyond(page *Page) ring.Span {
	if p.Reverse {
		return ring.Span{From: p.Window.From, To: page.Window.From}
	}
	return ring.Span{From: page.Window.To, To: p.Window.To}
}

// PartialError ends an answer that has holes. Peers are those that did not answer.
type PartialError struct {
	Holes []ring.Span
	Peers []ring.Peer
}

func (e *PartialError) Error() string {
	return fmt.Sprintf("partial answer: %d holes, %d silent peers", len(e.Holes), len(e.Peers))
}

// Add notes the holes of a page that lie in the part of it that was used.
func (e *PartialError) Add(page *Page, used ring.Span) {
	for _, hole := range page.Holes {
		if hole = hole.Intersect(used); hole.IsEmpty() {
			continue
		}
		if len(e.Holes) < maxHoles {
			e.Holes = append(e.Holes, hole)
		} else {
			e.Holes[maxHoles-1] = e.Holes[maxHoles-1].Hull(hole)
		}
		for _, p := range page.Silent {
			if !slices.Contains(e.Peers, p) {
				e.Peers = append(e.Peers, p)
			}
		}
	}
}

// OrNil returns e, with its holes in order, if it has any.
func (e *PartialError) OrNil() error {
	if len(e.Holes) == 0 {
		return nil
	}
	slices.SortFunc(e.Holes, func(a, b ring.Span) int { return a.From.Compare(b.From) })
	return e
}
