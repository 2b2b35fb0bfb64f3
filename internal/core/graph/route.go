package graph

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// maxDetours is how many peers a route asks that are no nearer than one that has
// already answered. Each silent peer allows two more.
const maxDetours = 2

// entryChoices is how many random members a client compares, to begin a route at the quickest.
const entryChoices = 8

// Route chooses whom to ask next on the way to the owner of a key. Searches and range
// reads both use it. It asks no peer twice.
type Route struct {
	// Leads are the nodes that replies have named.
	Leads         []ring.Key
	Asked, Silent []ring.Peer
	// AnyHost is set if the hosts of one record know the same, as those of a bucket do. The
	// route then takes the one that is quickest to reach.
	AnyHost  bool
	askedSet map[ring.Peer]bool // replaces a search of Asked once that is long
	detours  int
	// wide makes every other detour go by the right, where the owner is known too.
	wide bool
}

// HasAsked reports whether p is among Asked.
func (r *Route) HasAsked(p ring.Peer) bool {
	if r.askedSet != nil {
		return r.askedSet[p]
	}
	return slices.Contains(r.Asked, p)
}

// Visit adds p to Asked, unless it is there already.
func (r *Route) Visit(p ring.Peer) {
	const long = 32
	if r.HasAsked(p) {
		return
	}
	if r.Asked = append(r.Asked, p); len(r.Asked) == long {
		r.askedSet = map[ring.Peer]bool{}
	}
	if r.askedSet != nil {
		for _, p := range r.Asked[len(r.askedSet):] {
			r.askedSet[p] = true
		}
	}
}

// AddLead notes a node whose host may be worth asking.
func (r *Route) AddLead(lead ring.Key) {
	if lead.IsNode() && !r.HasAsked(lead.Host) {
		r.Leads = append(r.Leads, lead)
	}
}

// Next visits the host of the nearest lead on the left of target, or with no lead left
// a random member, and returns that node. It returns the zero key to give up. nearest is
// the nearest node on the left whose host has confirmed it, if there is one.
func (r *Route) Next(local *member.Local, target, nearest ring.Key) (best ring.Key) {
	side := 1
	if r.wide && r.detours%2 == 1 {
		side = -1
	}
	for _, lead := range r.Leads {
		if (!best.IsNode() || side*ring.NearerLeft(target, lead, best) < 0) && !r.HasAsked(lead.Host) {
			best = lead
		}
	}
	if !best.IsNode() {
		if best = ring.Anchor(r.anyMember(local)); !best.IsNode() {
			return best
		}
	}
	// If one host of the record has not led on, it takes the very last.
	if r.AnyHost && best.Before() != nearest.Before() {
		best = r.quickest(local.Members, best)
	}
	if nearest.IsNode() && ring.NearerLeft(target, best, nearest) > 0 && !local.Members.Absent(best.Host) {
		if r.detours++; r.detours > maxDetours+2*len(r.Silent) {
			return ring.Key{}
		}
	}
	r.Visit(best.Host)
	return best
}

// quickest returns the lead of the same record as best whose host should answer soonest.
func (r *Route) quickest(members *member.Table, best ring.Key) ring.Key {
	record, least := best.Before(), members.Status(best.Host).Wait()
	for _, lead := range r.Leads {
		if lead.Before() != record || r.HasAsked(lead.Host) {
			continue
		}
		if wait := members.Status(lead.Host).Wait(); wait < least {
			best, least = lead, wait
		}
	}
	return best
}

// anyMember returns one that has not been asked, or the zero Peer. To a client, which has no
// links, all are equally good. A member has run out of leads, and may be cut off with its neighbours.
func (r *Route) anyMember(local *member.Local) ring.Peer {
	members, random := local.Members, local.Env.Uint64()
	best := members.Pick(random, r.Asked)
	for i := 1; i < entryChoices && local.Client; i++ {
		random = mix(random)
		if p := members.Pick(random, r.Asked); !p.IsZero() && members.Status(p).Wait() < members.Status(best).Wait() {
			best = p
		}
	}
	return best
}
