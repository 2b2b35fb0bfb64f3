package hybrid

import (
	"cmp"
	"fmt"
	"slices"
	"testing"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
	"pgregory.net/rapid"
)

func madeUpIDs(seed, n int) []peer.ID {
	ids := make([]peer.ID, n)
	for i := range ids {
		ids[i] = peer.ID(fmt.Sprint(seed, "/", i))
	}
	return ids
}

func TestHostsAreTheBestOfKademliasClosest(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		ids := madeUpIDs(rapid.Int().Draw(t, "seed"), rapid.IntRange(0, 200).Draw(t, "members"))
		skipped := ids[:rapid.IntRange(0, len(ids)).Draw(t, "skipped")]
		name := rapid.String().Draw(t, "name")

		want := kbucket.SortClosestPeers(ids, kbucket.ConvertKey(name))
		want = want[:min(len(want), candidates)]
		closest := slices.Clone(want)
		slices.SortFunc(want, func(a, b peer.ID) int {
			return cmp.Compare(memberOf(b).score(pointOf(name)), memberOf(a).score(pointOf(name)))
		})
		skip := func(id peer.ID) bool { return slices.Contains(skipped, id) }
		want = slices.DeleteFunc(want, skip)
		want = want[:min(len(want), 3)]

		got, searched := view{}.withMembers(ids, nil).place(pointOf(name), 3, skip)
		if !slices.Equal(got, want) {
			t.Fatalf("got %q, want %q", got, want)
		}
		for _, id := range closest {
			if !searched.contains(memberOf(id).at) {
				t.Fatalf("candidate %q lies outside the region %v", id, searched)
			}
		}
	})
}

// A client that is written from docs/protocol.md must choose the same hosts.
func TestPlacementNeverChanges(t *testing.T) {
	got, _ := view{}.withMembers(madeUpIDs(1, 50), nil).place(pointOf("2026/rome/001.jpg"), 3, nil)
	if want := []peer.ID{"1/16", "1/37", "1/40"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", convertIDs(got), convertIDs(want))
	}
}

func convertIDs(ids []peer.ID) (texts []string) {
	for _, id := range ids {
		texts = append(texts, string(id))
	}
	return texts
}

func TestVersionMovesOnlyWithTheMembers(t *testing.T) {
	ids := madeUpIDs(1, 5)
	v := view{}.withMembers(ids, nil)
	same := v.withMembers(ids, func(member) bool { return true }).withFinding(region{}, time.Time{})
	if same.version != v.version {
		t.Error("the version moved with the same members")
	}
	if v.withMembers(nil, func(m member) bool { return m.id == ids[0] }).version == v.version {
		t.Error("the version stayed though a member went")
	}
}

func TestFindingsMatchAPlainTable(t *testing.T) {
	const depth = 5
	regions := rapid.Custom(func(t *rapid.T) region {
		return regionOf(point(rapid.Uint64Range(0, 1<<depth-1).Draw(t, "at")<<(64-depth)), rapid.IntRange(0, depth).Draw(t, "bits"))
	})
	rapid.Check(t, func(t *rapid.T) {
		v, serials := &view{}, make([]uint64, 1<<depth)
		cells := func(r region) []uint64 { return serials[r.first>>(64-depth) : r.last()>>(64-depth)+1] }
		for _, r := range rapid.SliceOf(regions).Draw(t, "findings") {
			v = v.withFinding(r, time.Time{})
			for i := range cells(r) {
				cells(r)[i] = v.serial
			}
		}
		asked, after := regions.Draw(t, "asked"), rapid.Uint64Range(0, v.serial).Draw(t, "after")
		want := slices.IndexFunc(cells(asked), func(serial uint64) bool { return serial <= after })
		at, uncovered := v.firstUncovered(asked, func(f finding) bool { return f.serial > after })
		if uncovered != (want >= 0) || uncovered && int((at-asked.first)>>(64-depth)) != want {
			t.Fatalf("uncovered %v at %x, want cell %d of %v", uncovered, at, want, cells(asked))
		}
	})
}

func TestLookupsAimAtTheirCell(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		cell := cellOf(pointOf(rapid.String().Draw(t, "name")))
		if key, err := keyIn(cell); err != nil || !cell.contains(pointOf(key)) {
			t.Fatalf("the key for %x hashes to %x: %v", cell.first, pointOf(key), err)
		}
	})
}

func BenchmarkKnown(b *testing.B) {
	for _, size := range []int{50, 1000} {
		b.Run(fmt.Sprint(size, " members"), func(b *testing.B) {
			p := New()
			p.view.Store(view{}.withMembers(madeUpIDs(1, size), nil).withFinding(region{}, time.Now().Add(time.Hour)))
			names := convertIDs(madeUpIDs(2, 4096))
			for i := 0; b.Loop(); i++ {
				p.Known(names[i%len(names)], 3, func(peer.ID) bool { return false })
			}
		})
	}
}
