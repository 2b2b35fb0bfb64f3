package graph

import (
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/ring"
)

// blame returns the peer, of the given ones, whose node a gap begins at.
func (r *reading) blame(gap ring.Span, peers []ring.Peer) ring.Peer {
	if slices.Contains(peers, gap.From.Host) {
		return gap.From.Host
	}
	if gap.From.IsNode() {
		return ring.Peer{}
	}
	nearest := r.nearestVoucher(gap.From, r.pass)
	for _, lead := range r.leads {
		if slices.Contains(peers, lead.Host) && (!nearest.IsNode() || ring.NearerLeft(gap.From, lead, nearest) < 0) {
			return lead.Host
		}
	}
	return ring.Peer{}
}

// excuseGaps closes the gaps that cannot hide a record: those of excluded peers,
// and of so few others that a replica must have been seen. Whatever follows such
// a gap was hinted at by the live peers before it, and they have all been asked.
func (r *reading) excuseGaps(waited time.Duration) {
	excused := slices.DeleteFunc(slices.Clone(r.silent), r.cfg.Allow)
	r.silent = slices.DeleteFunc(r.silent, func(p ring.Peer) bool { return !r.cfg.Allow(p) })
	if missing := slices.Concat(r.silent, r.unsure); r.pass > 0 && len(missing) <= r.Spare &&
		(len(r.unsure) == 0 || waited >= silentPatience) {
		excused = append(excused, missing...)
	}
	if !slices.ContainsFunc(r.gaps, func(gap ring.Span) bool { return r.blame(gap, excused).IsZero() }) {
		r.gaps = nil
	}
}

// hopeless reports whether every gap waits on a peer that keeps failing.
func (r *reading) hopeless() bool {
	failing := slices.DeleteFunc(slices.Clone(r.silent), r.roster.worthAsking)
	if slices.ContainsFunc(r.overlooked, func(p ring.Peer) bool { return slices.Contains(failing, p) }) {
		return true
	}
	return !slices.ContainsFunc(r.gaps, func(gap ring.Span) bool {
		// At the window's start the blame goes by hints, which may name a peer that has left.
		return r.blame(gap, failing).IsZero() || !gap.From.IsNode() && len(r.unsure) > 0
	})
}

// distrustSplits voids the intervals of hosts that gave up, in a split, a peer that
// is silent now but not yet given up here. Nobody can say what they hide of it.
func (r *reading) distrustSplits() {
	for _, reply := range r.splitReplies {
		for _, stray := range reply.Partitioned {
			if slices.Contains(r.silent, stray) && r.countsOn(stray) {
				r.void(reply)
				r.overlooked = appendNew(r.overlooked, stray)
			}
		}
	}
}

// countsOn reports whether a read must hear from a peer or say that it did not.
func (r *reading) countsOn(p ring.Peer) bool { return r.cfg.Allow(p) && r.roster.isOurs(p) }
