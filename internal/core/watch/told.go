package watch

import (
	"cmp"
	"encoding/binary"
	"hash/maphash"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// toldAtOnce is how many records make one generation of a Told.
const toldAtOnce = 1 << 14

// Version places one version among those of its record, as [records.CompareVersions] does.
type Version struct {
	Seq uint64
	// mark is the start of the signature.
	mark uint64
}

// VersionOf returns that of a record.
func VersionOf(r *protocol.Record) Version {
	var mark [8]byte
	copy(mark[:], r.Signature)
	return Version{r.Seq, binary.BigEndian.Uint64(mark[:])}
}

// Compare returns -1 if v is the older, and 1 if it is the newer.
func (v Version) Compare(other Version) int {
	return cmp.Or(cmp.Compare(v.Seq, other.Seq), cmp.Compare(v.mark, other.mark))
}

// Told remembers the last event of the records that have had one lately, since each of
// their hosts reports a change. It has no lock, and the zero Told is empty.
type Told struct {
	// These go by a hash of the key, so that they keep no name alive.
	current, previous map[uint64]Telling
	// listings counts the calls of Listed.
	listings uint32
}

// Telling is what an event has said. It has a Reason if the record has gone.
type Telling struct {
	Version
	Reason Reason
	// listings is the Told's count at the time.
	listings uint32
}

var toldSeed = maphash.MakeSeed()

// Last returns what has been said of a record, if that is remembered.
func (t *Told) Last(key ring.Key) (last Telling, known bool) {
	hash := maphash.Comparable(toldSeed, key)
	if last, known = t.current[hash]; !known {
		last, known = t.previous[hash]
	}
	return last, known
}

// Note remembers an event about some version, and reports whether it says anything new.
func (t *Told) Note(e Event, v Version) (news bool) {
	key := records.KeyOf(e.Record)
	last, known := t.Last(key)
	if t.current == nil {
		t.current = map[uint64]Telling{}
	}
	t.current[maphash.Comparable(toldSeed, key)] = Telling{v, e.Reason, t.listings}
	if e.Type == Delete {
		return !known || last.Reason == 0 || last.Version != v && last.listings != t.listings
	}
	return !known || last.Version != v || last.Reason != 0
}

// Listed says that a watch has been given records past it. One of those may have gone again,
// so its next delete is news although the last event here was a delete too.
func (t *Told) Listed() { t.listings++ }

// Trim forgets all that was noted before its last success, if it has grown enough since, and reports whether it has.
func (t *Told) Trim() bool {
	if len(t.current) < toldAtOnce {
		return false
	}
	t.previous, t.current = t.current, nil
	return true
}
