package hybrid

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"math/bits"
	"slices"
	"sort"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// candidates is how many of the members closest to a name compete to host it.
	// More even out the load and the share that a newcomer moves; fewer leave
	// less of a large network for each host to know.
	candidates = 64
	// bucketSize is the most members that one DHT lookup returns.
	bucketSize = 20
	// cellBits is the length of the longest prefix that a lookup can aim at.
	cellBits = 16
)

// point is a place in Kademlia's key space: the first 64 bits of a SHA-256.
type point uint64

func pointOf(s string) point {
	sum := sha256.Sum256([]byte(s))
	return point(binary.BigEndian.Uint64(sum[:]))
}

// region is the points that share their first bits with first. The zero region
// is the whole space.
type region struct {
	first point
	bits  int
}

func regionOf(at point, bits int) region {
	bits = min(bits, cellBits)
	return region{first: at &^ (^point(0) >> bits), bits: bits}
}

func cellOf(at point) region { return regionOf(at, cellBits) }

func (r region) last() point { return r.first | ^point(0)>>r.bits }

func (r region) contains(at point) bool { return r.first <= at && at <= r.last() }

// around returns the regions that, together with r, make up outer.
func (r region) around(outer region) []region {
	var rest []region
	for bits := outer.bits + 1; bits <= r.bits; bits++ {
		rest = append(rest, regionOf(r.first^1<<(64-bits), bits))
	}
	return rest
}

func sharedBits(a, b point) int { return bits.LeadingZeros64(uint64(a ^ b)) }

type member struct {
	at point
	id peer.ID
}

func memberOf(id peer.ID) member { return member{at: pointOf(string(id)), id: id} }

func (m member) compare(other member) int {
	return cmp.Or(cmp.Compare(m.at, other.at), cmp.Compare(m.id, other.id))
}

// score ranks m as the host of the name at a point. Both are hashes already, so
// SplitMix64's finaliser is mix enough. All members must compute the same.
func (m member) score(name point) uint64 {
	x := uint64(m.at ^ name)
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// finding says that at some time all members of a region were known.
type finding struct {
	region
	// serial orders findings, where a coarse or virtual clock would not.
	serial  uint64
	staleAt time.Time
}

// view is what one peer knows of the membership at one moment.
type view struct {
	version uint64
	// members are in order of their points.
	members []member
	// findings are in order and do not overlap.
	findings []finding
	// serial is that of the latest finding.
	serial uint64
}

func (v *view) has(id peer.ID) bool {
	_, found := slices.BinarySearchFunc(v.members, memberOf(id), member.compare)
	return found
}

// place returns the n best hosts of the name at a point, and the region in which
// an unknown member could change that.
//
// The closest members alone would share the load badly, since members are unevenly
// spaced. A rendezvous hash among many of them evens that out.
func (v *view) place(name point, n int, skip func(peer.ID) bool) ([]peer.ID, region) {
	near, searched := v.closest(make([]member, 0, candidates), name)
	return elect(near, name, n, skip), searched
}

// elect returns the n candidates that score highest. It overwrites near.
func elect(near []member, name point, n int, skip func(peer.ID) bool) []peer.ID {
	var scores [candidates]uint64
	for i, m := range near {
		scores[i] = m.score(name)
	}
	hosts := make([]peer.ID, 0, min(n, len(near)))
	for left := len(near); left > 0 && len(hosts) < n; left-- {
		best := slices.Index(scores[:left], slices.Max(scores[:left]))
		if id := near[best].id; skip == nil || !skip(id) {
			hosts = append(hosts, id)
		}
		near[best], scores[best] = near[left-1], scores[left-1]
	}
	return hosts
}

// closest fills near to its capacity with the members closest to a point, and
// returns the smallest region that holds the point and them.
func (v *view) closest(near []member, to point) ([]member, region) {
	near = gather(near, v.members, to)
	if len(near) < cap(near) {
		return near, region{}
	}
	shared := cellBits
	for _, m := range near {
		shared = min(shared, sharedBits(m.at, to))
	}
	return near, regionOf(to, shared)
}

// gather descends the binary tree that a sorted slice of members implies, taking
// at each fork first the half that is closer by XOR.
func gather(near, members []member, to point) []member {
	room := cap(near) - len(near)
	if room == 0 {
		return near
	}
	if len(members) <= room || members[0].at == members[len(members)-1].at {
		return append(near, members[:min(room, len(members))]...)
	}
	fork := point(1) << (63 - sharedBits(members[0].at, members[len(members)-1].at))
	split := sort.Search(len(members), func(i int) bool { return members[i].at&fork != 0 })
	closer, farther := members[:split], members[split:]
	if to&fork != 0 {
		closer, farther = farther, closer
	}
	return gather(gather(near, closer, to), farther, to)
}

// firstUncovered returns the first point of r that no good finding covers.
func (v *view) firstUncovered(r region, good func(finding) bool) (at point, found bool) {
	at = r.first
	i := sort.Search(len(v.findings), func(i int) bool { return v.findings[i].last() >= at })
	for _, f := range v.findings[i:] {
		if !f.contains(at) || !good(f) {
			break
		}
		if f.last() >= r.last() {
			return 0, false
		}
		at = f.last() + 1
	}
	return at, true
}

// withFinding returns v with a new finding in place of what was known of r.
func (v view) withFinding(r region, staleAt time.Time) *view {
	v.serial++
	f := finding{r, v.serial, staleAt}
	findings := []finding{f}
	for _, old := range v.findings {
		switch {
		case old.bits >= f.bits && f.contains(old.first):
		case old.contains(f.first):
			for _, rest := range f.around(old.region) {
				findings = append(findings, finding{rest, old.serial, old.staleAt})
			}
		default:
			findings = append(findings, old)
		}
	}
	slices.SortFunc(findings, func(a, b finding) int { return cmp.Compare(a.first, b.first) })
	v.findings = findings
	return &v
}

func (v view) withoutFindings() *view {
	v.findings = nil
	return &v
}

// withMembers returns v with the members for which drop is true taken out, and
// then ids put in. The version moves only if that made a difference.
func (v view) withMembers(ids []peer.ID, drop func(member) bool) *view {
	members := slices.Clone(v.members)
	if drop != nil {
		members = slices.DeleteFunc(members, drop)
	}
	for _, id := range ids {
		members = append(members, memberOf(id))
	}
	slices.SortFunc(members, member.compare)
	if members = slices.Compact(members); !slices.Equal(members, v.members) {
		v.members = members
		v.version++
	}
	return &v
}
