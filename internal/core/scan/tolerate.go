package scan

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// replicasSuffice is rule 4. A finished write before the first replica would have been
// announced to that replica's host, which would have named it.
func (c *coverage) replicasSuffice(e *evidence) bool {
	unasked := func(p ring.Peer) bool {
		return !slices.ContainsFunc(e.replies, func(r *reply) bool { return r.host == p && r.pass == e.pass })
	}
	return len(e.Replicas) > 0 && len(c.silent)+len(c.unsure) == 0 && !slices.ContainsFunc(e.Replicas, unasked) &&
		len(c.holes) == 1 && c.holes[0].From == e.Window.From && c.holes[0].To != e.Window.To &&
		!slices.ContainsFunc(e.leads, func(lead ring.Key) bool { return e.Window.Contains(lead) && unasked(lead.Host) })
}

// spared returns the peers of rule 5. Whatever follows one of their holes was hinted
// at by the live peers before it, and those have all been asked. A silent peer gets a
// second pass first, and an unsure one some time.
func (c *coverage) spared(e *evidence) (peers []ring.Peer) {
	missing, spare := slices.Clone(c.unsure), e.Spare
	for _, p := range c.silent {
		s := e.status(p)
		if s.Excluded {
			peers = append(peers, p)
			continue
		}
		if missing = append(missing, p); s.Late && !s.Failing {
			spare = (e.Spare + 1) / 2
		}
	}
	if e.pass > 0 && len(missing) <= spare && (len(c.unsure) == 0 || e.waited >= timing.SilentWait) {
		peers = append(peers, missing...)
	}
	return peers
}

// ownAllHoles reports whether each hole begins in the interval of one of the peers. A
// hole begins at its owner's node, except at the window's start. There it goes by a
// lead that is nearer than any node seen live.
func (c *coverage) ownAllHoles(e *evidence, peers []ring.Peer) bool {
	return !slices.ContainsFunc(c.holes, func(hole ring.Span) bool {
		if hole.From.IsNode() {
			return !slices.Contains(peers, hole.From.Host)
		}
		nearest := e.nearestLive(hole.From, e.pass)
		return !slices.ContainsFunc(e.leads, func(lead ring.Key) bool {
			return slices.Contains(peers, lead.Host) && (!nearest.IsNode() || ring.NearerLeft(hole.From, lead, nearest) < 0)
		})
	})
}
