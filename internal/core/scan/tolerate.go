package scan

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// spared returns the peers of rule 4. Whatever follows one of their holes was hinted
// at by the live peers before it, and those have all been asked. A silent peer gets a
// second pass first, and an unsure one some time.
func (c *coverage) spared(e *evidence) (peers []ring.Peer) {
	missing := slices.Clone(c.unsure)
	for _, p := range c.silent {
		if e.status(p).Excluded {
			peers = append(peers, p)
		} else {
			missing = append(missing, p)
		}
	}
	if e.pass > 0 && len(missing) <= e.spare && (len(c.unsure) == 0 || e.waited >= timing.SilentWait) {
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
