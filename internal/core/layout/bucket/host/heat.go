package host

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// These count the requests that one replica serves in [timing.HeatTicks].
const (
	// From warmRequests on it does not merge, and from hotRequests on it may split.
	warmRequests, hotRequests = 1 * timing.HeatTicks, 40 * timing.HeatTicks
	// sampleSize is how many of their windows it keeps, to find the cuts by.
	sampleSize = 128
)

const (
	// hotShare is the part of a host's requests, as one in so many, past which one bucket skews its load.
	hotShare = 4
	// hotPieces is what such a bucket is cut into. They must be many to fall evenly on the hosts.
	hotPieces = 16
)

// heat is how much a replica is asked for.
type heat struct {
	// requests are those of this period. sample is from them, once they promise to be many.
	requests int
	sample   []ring.Span
	// warmAt is the tick at which the last period ended in which it was warm.
	warmAt int
}

// warm counts a request about a window.
func (t *table) warm(id descriptor.ID, window ring.Span) {
	t.note(id, func(r *replica) { r.count(window, t.parts.local.Env.Uint64) })
}

func (h *heat) count(window ring.Span, random func() uint64) {
	h.requests++
	seen := h.requests - (hotRequests - sampleSize)
	if seen <= 0 {
		return
	}
	slot := len(h.sample)
	if slot < sampleSize {
		h.sample = append(h.sample, ring.Span{})
	} else if slot = int(random() % uint64(seen)); slot >= sampleSize {
		return
	}
	h.sample[slot] = ring.Span{From: window.From.Clone(), To: window.To.Clone()}
}

// isWarm holds from the first requests of a replica until it has been quiet for a while.
func (h *heat) isWarm(now int) bool {
	return h.requests >= warmRequests || h.warmAt != 0 && now < h.warmAt+timing.SmallTicks
}

// endPeriod returns the cuts that a bucket needs, given all the requests of its host.
func (h *heat) endPeriod(bucket ring.Span, all, now int) (cuts []ring.Key) {
	if h.requests >= warmRequests {
		h.warmAt = now
	}
	if h.requests >= hotRequests && h.requests*hotShare > all {
		cuts = cutsBetween(h.sample, bucket)
	}
	h.requests, h.sample = 0, nil
	return cuts
}

// cutsBetween shares some windows out evenly. A cut through a window makes two requests of one, so it
// makes none that many cross: one page that is read again and again stays whole.
func cutsBetween(windows []ring.Span, bucket ring.Span) (cuts []ring.Key) {
	slices.SortFunc(windows, func(a, b ring.Span) int { return a.From.Compare(b.From) })
	last := windows[0].From
	for piece := 1; piece < hotPieces; piece++ {
		cut, crossing := ring.Key{Name: windows[piece*len(windows)/hotPieces].From.Name}, 0
		for _, w := range windows {
			if w.From.Less(cut) && cut.Less(w.To) {
				crossing++
			}
		}
		if last.Less(cut) && bucket.Contains(cut) && descriptor.IsBoundary(cut) && crossing <= len(windows)/hotPieces {
			cuts, last = append(cuts, cut), cut
		}
	}
	return cuts
}

// followHeat ends a period. A split helps only if there are other hosts to take the pieces.
func (p *patrol) followHeat(v *view, now int) {
	all, spare := 0, v.eligible > p.parts.settings().Replicas
	p.parts.table.each(func(r *replica) { all += r.requests })
	p.parts.table.each(func(r *replica) {
		if cuts := r.endPeriod(r.Span, all, now); spare && r.cuts == nil {
			r.cuts = cuts
		}
	})
}
