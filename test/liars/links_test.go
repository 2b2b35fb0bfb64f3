package liars_test

import (
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// place returns what a host says of its last node before a name.
func (m *member) place(host *member, name string) wire.Place {
	return m.ask(host, &wire.Find{Targets: []ring.Key{{Name: name}}}).(*wire.Found).Places[0]
}

// mustNotLinkTo demands that none of m's links be to a node of that name.
func (m *member) mustNotLinkTo(name string, witness *member) {
	m.world.t.Helper()
	inspected := witness.ask(m, &wire.Inspect{Window: ring.Span{To: ring.End}, Limit: 100}).(*wire.Inspected)
	for _, n := range inspected.Nodes {
		if slices.ContainsFunc(slices.Concat(n.Left, n.Right, []ring.Key{n.Owns}), func(k ring.Key) bool { return k.Name == name }) {
			m.world.t.Errorf("%v links to %q", n.Key, name)
		}
	}
}

func TestASwapByAPeerThatHostsNeitherEndIsRefused(t *testing.T) {
	for name, right := range map[string]func(bystander *member) ring.Key{
		"letting a node in":  func(bystander *member) ring.Key { return bystander.node("b") },
		"cutting a node out": func(bystander *member) ring.Key { return bystander.node("e") },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
				honest, bystander, liar := w.join("a"), w.join("c", "e"), w.join()
				before := liar.place(honest, "b")
				liar.ask(honest, &wire.Swap{Relinks: []wire.Relink{{Node: before.Node, Version: before.Version, Right: right(bystander)}}})
				if after := bystander.place(honest, "b"); after.Right != before.Right {
					t.Errorf("the link went from %v to %v", before.Right, after.Right)
				}
				honest.mustBan(liar)
				honest.mustList("a=genuine", "c=genuine", "e=genuine")
			})
		})
	}
}

func TestAReplayedSwapDoesNothing(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		honest, liar := w.join("a"), w.join()
		before := liar.place(honest, "b")
		liar.put("b", "genuine")
		w.check(liar.Delete(w.context(), "b"))
		liar.ask(honest, &wire.Swap{Relinks: []wire.Relink{{Node: before.Node, Version: before.Version, Right: liar.node("b")}}})
		honest.mustNotLinkTo("b", liar)
	})
}

func TestANodeAnnouncedForAnotherHostIsNotBelieved(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		honest, bystander, liar := w.join("a"), w.join("z"), w.join()
		liar.ask(honest, &wire.Walk{Gaps: []wire.Gap{{Left: bystander.node("invented"), Right: bystander.node("z")}}})
		honest.mustNotLinkTo("invented", bystander)
		honest.mustBan(liar)
	})
}

func TestAWalkAnsweredForAnotherHostIsNotBelieved(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		honest, bystander, liar := w.join(), w.join("z"), w.join("m")
		lies(liar, func(_ *wire.Walk, reply *wire.Walked) {
			for i, view := range reply.Views {
				if view.First == liar.node("m") {
					reply.Views[i].First = bystander.node("invented")
				}
			}
		})
		honest.put("a", "genuine")
		honest.mustNotLinkTo("invented", bystander)
		honest.mustBan(liar)
	})
}

func TestASearchAnsweredForAnotherHostIsNotBelieved(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		honest, bystander, liar := w.join(), w.join("z"), w.join("a")
		lies(liar, func(_ *wire.Find, reply *wire.Found) {
			for i := range reply.Places {
				reply.Places[i].Node = bystander.node("a")
			}
		})
		if err := honest.Put(w.context(), "b", []byte("genuine")); err != nil {
			t.Error(err)
		}
		honest.mustBan(liar)
	})
}

// The link that a search returns goes into the writer's own swaps later on.
func TestALiarCannotGetAnHonestPeerShunned(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		honest, bystander, liar := w.join(), w.join(), w.join("a")
		impossible := ring.Key{Publisher: ring.PeerOf("\x00"), Host: bystander.self}
		lies(liar, func(_ *wire.Find, reply *wire.Found) {
			for i := range reply.Places {
				reply.Places[i].Right = impossible
			}
		})
		honest.put("c", "genuine")
		honest.mustBan(liar)
	})
}

func TestAShunnedPeerIsLeftOutAndLaterTakenBack(t *testing.T) {
	inWorld(t, ownerPlacement, func(t *testing.T, w *world) {
		honest, liar := w.join("a", "c"), w.join("b")
		liar.ask(honest, &wire.Walk{Gaps: []wire.Gap{{Left: honest.node("x"), Right: honest.node("y")}}})
		honest.mustList("a=genuine", "c=genuine")
		time.Sleep(10*time.Minute - time.Second)
		honest.mustBan(liar)
		time.Sleep(patience)
		honest.mustBan(nil)
		honest.mustList("a=genuine", "b=genuine", "c=genuine")
	})
}
