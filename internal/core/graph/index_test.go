package graph

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

var self = ring.PeerOf("self")

func nodeAt(name string, host ring.Peer) ring.Key {
	return ring.Key{Name: name, Publisher: host, Host: host}
}

// Few letters make names that share heads, and that are each other's prefixes.
var anyName = rapid.StringOfN(rapid.RuneFrom([]rune("ab\x00")), 0, 5, -1)

var foreignNode = rapid.Custom(func(t *rapid.T) ring.Key {
	return nodeAt(anyName.Draw(t, "name"), ring.PeerOf(fmt.Sprint("p", rapid.IntRange(0, 11).Draw(t, "host"))))
})

func TestPackedLinksBehaveAsTheirKeys(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		keys, other := rapid.SliceOf(foreignNode).Draw(t, "keys"), foreignNode.Draw(t, "other")
		var links []link
		for _, key := range keys {
			links = append(links, linkTo(key))
		}
		var packed linkList
		packed.pack(links)
		if got := packed.appendKeys(nil); !slices.Equal(got, keys) {
			t.Fatalf("unpacked %v", got)
		}
		for i, key := range keys {
			if l := packed.at(i); l.key() != key || l.compare(other) != key.Compare(other) || l.hash() != linkTo(key).hash() {
				t.Fatalf("%+v does not behave as %v", l, key)
			}
			cut := rapid.IntRange(0, len(other.Name)).Draw(t, "cut")
			replica := link{head: other.Name[:cut], tail: other.Name[cut:], Publisher: key.Publisher, Host: self}
			if packed.at(i).sameRecord(replica) != (key.Name == other.Name) {
				t.Fatalf("%+v and %+v are misjudged as replicas", packed.at(i), replica)
			}
		}
	})
}

// linksByDefinition returns the foreign nodes that are the first of one of the
// nearest k peers, at some level, on some side of an own node.
func linksByDefinition(l levels, self ring.Peer, all []ring.Key) []ring.Key {
	var links []ring.Key
	for at, own := range all {
		for level := 0; own.Host == self && level < 16; level++ {
			for _, step := range []int{1, len(all) - 1} {
				var hosts []ring.Peer
				for i := (at + step) % len(all); all[i].Host != self && len(hosts) < l.successors; i = (i + step) % len(all) {
					if host := all[i].Host; l.shared(l.vector(self), host) >= level && !slices.Contains(hosts, host) {
						hosts, links = append(hosts, host), append(links, all[i])
					}
				}
			}
		}
	}
	return sorted(links)
}

func sorted(keys []ring.Key) []ring.Key {
	slices.SortFunc(keys, ring.Key.Compare)
	return slices.Compact(keys)
}

func (x *nodeIndex) held() (own, links []ring.Key) {
	for _, n := range x.tree.Items() {
		own, links = append(own, n.key), n.links.appendKeys(links)
	}
	return own, sorted(links)
}

func drawIndex(t *rapid.T) (x nodeIndex, foreign []ring.Key) {
	x = newNodeIndex(newLevels("test", rapid.SampledFrom([]int{2, 4, 16}).Draw(t, "alphabet"), rapid.IntRange(1, 4).Draw(t, "k")), self)
	x.insert(ring.Anchor(self))
	for _, name := range rapid.SliceOfN(anyName, 0, 60).Draw(t, "own") {
		if key := nodeAt(name, self); x.get(key) == nil {
			x.insert(key)
		}
	}
	foreign = rapid.SliceOfN(foreignNode, 0, 200).Draw(t, "foreign")
	for wave := range slices.Chunk(foreign, rapid.IntRange(1, 20).Draw(t, "at once")) {
		for _, n := range x.tree.Items() {
			x.learn(n, slices.DeleteFunc(slices.Clone(wave), func(k ring.Key) bool { return !n.gap().Contains(k) })...)
		}
	}
	return x, foreign
}

func TestTheIndexKeepsJustTheLinksInAnyOrderOfLearning(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		x, foreign := drawIndex(t)
		own, links := x.held()
		if want := linksByDefinition(x.levels, self, sorted(append(own, foreign...))); !slices.Equal(links, want) {
			t.Fatalf("kept %v, want %v", links, want)
		}
	})
}

func TestNeighboursStayInStepWithTheLinks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		x, _ := drawIndex(t)
		t.Repeat(map[string]func(*rapid.T){
			"insert or remove": func(t *rapid.T) {
				key := nodeAt("a"+anyName.Draw(t, "name"), self)
				if n := x.get(key); n != nil {
					x.remove(n)
				} else {
					x.insert(key)
				}
			},
			"learn": func(t *rapid.T) {
				key := foreignNode.Draw(t, "key")
				x.learn(x.before(key), key)
			},
			"forget": func(t *rapid.T) {
				key := foreignNode.Draw(t, "key")
				x.forget(x.before(key), key.Host, key.Less)
			},
			"": func(t *rapid.T) {
				digests, gaps, count := map[ring.Peer]uint64{}, map[ring.Peer][]*node{}, 0
				for _, n := range x.tree.Items() {
					for _, l := range n.links.appendTo(nil, 0, n.links.len()) {
						digests[l.Host] ^= digestOf(n.appendPairs(nil, l))
						gaps[l.Host] = appendNew(gaps[l.Host], n)
						count++
					}
				}
				if count != x.linkCount || len(gaps) != len(x.linked) || len(gaps) != len(x.neighbours) {
					t.Fatalf("%d links to %d peers are counted as %d to %d", count, len(gaps), x.linkCount, len(x.linked))
				}
				for _, nb := range x.linked {
					if x.digestWith(nb.peer) != digests[nb.peer] || !slices.Equal(nb.allGaps(), gaps[nb.peer]) {
						t.Fatalf("the digest or the gaps of %v are off", nb.peer)
					}
				}
			},
		})
	})
}

func TestWithinFindsEachPeersOutermostNodesAndNoLongRun(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		x, _ := drawIndex(t)
		a := ring.ArcOf(foreignNode.Draw(t, "from"), foreignNode.Draw(t, "to"))
		own, links := x.held()
		inside := slices.DeleteFunc(append(own, links...), func(k ring.Key) bool { return !a.Contains(k) })
		slices.SortFunc(inside, a.Compare)

		var got []ring.Key
		for _, l := range x.within(nil, x.before(a.From), x.before(a.To), a) {
			got = append(got, l.key())
		}
		ownFound := 0
		for i, key := range inside {
			sameHost := func(k ring.Key) bool { return k.Host == key.Host }
			outermost := !slices.ContainsFunc(inside[:i], sameHost) || !slices.ContainsFunc(inside[i+1:], sameHost)
			if outermost && !slices.Contains(got, key) {
				t.Fatalf("%v is not among %v", key, got)
			}
			if key.Host == self && slices.Contains(got, key) {
				ownFound++
			}
		}
		stray := slices.ContainsFunc(got, func(k ring.Key) bool { return !slices.Contains(inside, k) })
		if stray || ownFound > 2 || !slices.IsSortedFunc(got, a.Compare) {
			t.Fatalf("got %v of %v", got, inside)
		}
	})
}
