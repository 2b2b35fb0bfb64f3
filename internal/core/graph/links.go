package graph

import (
	"slices"
	"sort"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// linkList is the foreign nodes in one gap, in order. Links are most of a
// peer's memory, and names that are neighbours begin alike, so their common
// head is kept once. Its text is never changed, so a link stays valid.
type linkList struct {
	entries []linkEntry
	text    string // the head, and then each tail
	headLen uint32
}

type linkEntry struct {
	publisher, host ring.Peer
	tailEnd         uint32
	of              ends
}

// link refers to one foreign node, whose name is head followed by tail.
type link struct {
	head, tail      string
	Publisher, Host ring.Peer
	of              ends
}

func linkTo(k ring.Key) link { return link{tail: k.Name, Publisher: k.Publisher, Host: k.Host} }

func (l link) key() ring.Key {
	return ring.Key{Name: l.head + l.tail, Publisher: l.Publisher, Host: l.Host}
}

// compare is l.key().Compare(k) without the allocation.
func (l link) compare(k ring.Key) int {
	rest, alike := strings.CutPrefix(k.Name, l.head)
	if !alike {
		return strings.Compare(l.head, k.Name)
	}
	k.Name = rest
	return ring.Key{Name: l.tail, Publisher: l.Publisher, Host: l.Host}.Compare(k)
}

// sameRecord reports whether two nodes differ only in their hosts.
func (l link) sameRecord(other link) bool {
	if l.Publisher != other.Publisher || len(l.head)+len(l.tail) != len(other.head)+len(other.tail) {
		return false
	}
	if len(l.head) > len(other.head) {
		l, other = other, l
	}
	extra := len(other.head) - len(l.head)
	return l.tail[extra:] == other.tail && l.tail[:extra] == other.head[len(l.head):] && l.head == other.head[:len(l.head)]
}

func (l link) hash() uint64 {
	var scratch [256]byte
	name := append(append(scratch[:0], l.head...), l.tail...)
	return mix(mix(xxhash.Sum64(name)+l.Publisher.Hash()) + l.Host.Hash())
}

// pack replaces the list by links, which may refer to it.
func (ls *linkList) pack(links []link) {
	if len(links) == 0 {
		*ls = linkList{}
		return
	}
	// Most changes add one link and push out another, and then the entries can stay.
	if spare := cap(ls.entries) - len(links); spare < 0 || spare > 2+len(links)/8 {
		ls.entries = slices.Grow([]linkEntry(nil), len(links))
	}
	var scratch [2048]byte
	names := scratch[:0]
	entries := ls.entries[:len(links)]
	var head []byte
	for i, l := range links {
		start := len(names)
		names = append(append(names, l.head...), l.tail...)
		entries[i] = linkEntry{l.Publisher, l.Host, uint32(len(names)), l.of}
		if i == 0 {
			head = names
		}
		head = commonPrefix(head, names[start:])
	}

	var text strings.Builder
	text.Grow(len(names) - (len(links)-1)*len(head))
	text.Write(head)
	start := 0
	for i := range entries {
		end := int(entries[i].tailEnd)
		text.Write(names[start+len(head) : end])
		entries[i].tailEnd, start = uint32(text.Len()), end
	}
	*ls = linkList{entries, text.String(), uint32(len(head))}
}

func commonPrefix(a, b []byte) []byte {
	if len(a) <= len(b) && string(a) == string(b[:len(a)]) {
		return a
	}
	i := 0
	for i < len(b) && a[i] == b[i] {
		i++
	}
	return a[:i]
}

func (ls *linkList) len() int { return len(ls.entries) }

func (ls *linkList) at(i int) link {
	start, e := ls.headLen, ls.entries[i]
	if i > 0 {
		start = ls.entries[i-1].tailEnd
	}
	return link{ls.text[:ls.headLen], ls.text[start:e.tailEnd], e.publisher, e.host, e.of}
}

// appendTo appends the links from index from up to index to.
func (ls *linkList) appendTo(links []link, from, to int) []link {
	for i := from; i < to; i++ {
		links = append(links, ls.at(i))
	}
	return links
}

// appendKeys appends every link's key.
func (ls *linkList) appendKeys(keys []ring.Key) []ring.Key {
	var scratch [usualLinks]link
	return appendKeys(keys, ls.appendTo(scratch[:0], 0, ls.len()))
}

// appendKeys appends the keys of links. The names share one allocation.
func appendKeys(keys []ring.Key, links []link) []ring.Key {
	size := 0
	for _, l := range links {
		size += len(l.head) + len(l.tail)
	}
	var names strings.Builder
	names.Grow(size)
	keys = slices.Grow(keys, len(links))
	for _, l := range links {
		start := names.Len()
		names.WriteString(l.head)
		names.WriteString(l.tail)
		keys = append(keys, ring.Key{Name: names.String()[start:], Publisher: l.Publisher, Host: l.Host})
	}
	return keys
}

// lastOf returns the position of a host's last link before position to, or -1.
func (ls *linkList) lastOf(host ring.Peer, to int) int {
	for to--; to >= 0 && ls.entries[to].host != host; {
		to--
	}
	return to
}

func (ls *linkList) hasHost(host ring.Peer) bool {
	return slices.ContainsFunc(ls.entries, func(e linkEntry) bool { return e.host == host })
}

// seek returns the first position, of those from from up to to, whose link is not
// less than key. Those links must be in ascending order.
func (ls *linkList) seek(from, to int, key ring.Key) int {
	head := ls.text[:ls.headLen]
	rest, alike := strings.CutPrefix(key.Name, head)
	switch {
	case !alike && key.Name < head:
		return from
	case !alike:
		return to
	}
	key.Name = rest
	return from + sort.Search(to-from, func(i int) bool {
		l := ls.at(from + i)
		return !ring.Key{Name: l.tail, Publisher: l.Publisher, Host: l.Host}.Less(key)
	})
}

// part returns the positions of a gap's links that sort after its left end, or with
// low of the others. Only the gap that wraps round the ring has others.
func (ls *linkList) part(gap ring.Arc, low bool) (from, to int) {
	wrap := ls.len()
	if gap.Wraps {
		wrap = sort.Search(wrap, func(i int) bool { return ls.at(i).compare(gap.From) <= 0 })
	}
	if low {
		return wrap, ls.len()
	}
	return 0, wrap
}

// search returns where key is, or would be, among the links of a gap that holds it or ends at it.
func (ls *linkList) search(gap ring.Arc, key ring.Key) (i int, found bool) {
	from, to := ls.part(gap, gap.Wraps && !gap.From.Less(key))
	i = ls.seek(from, to, key)
	return i, i < to && ls.entries[i].host == key.Host && ls.at(i).compare(key) == 0
}
