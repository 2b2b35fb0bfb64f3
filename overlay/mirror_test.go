package overlay_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

// changes returns the events since a cursor, in words, and the next cursor.
func changes(t *testing.T, node *overlay.Node, since string, options ...overlay.QueryOption) (events, next string) {
	t.Helper()
	var words []string
	for e, err := range node.Changes(t.Context(), since, options...) {
		must(t, err)
		if next = e.ID; e.Type != overlay.EventBookmark {
			words = append(words, strings.Join(strings.Fields(fmt.Sprintf("%s %s %s %s", e.Type, e.Record.Name, e.Record.Value, e.Reason)), " "))
		}
	}
	return strings.Join(words, "; "), next
}

func wantChanges(t *testing.T, node *overlay.Node, since, want string) (next string) {
	t.Helper()
	got, next := changes(t, node, since)
	if got != want {
		t.Fatalf("the changes are %q, want %q", got, want)
	}
	return next
}

func wantLocal(t *testing.T, node *overlay.Node, want ...string) (inStep time.Time) {
	t.Helper()
	found, err := list(t.Context(), node, overlay.Local(&inStep))
	if err != nil || !slices.Equal(namesOf(found), want) {
		t.Fatalf("the mirror has %q (%v), want %q", namesOf(found), err, want)
	}
	return inStep
}

func TestChangesSinceYesterdayOutlastARestart(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		network := p.network(t, 3)
		writer := network.Peers[0]
		scatter(t, []*overlay.Node{writer.Node}, numbered("name", 100))
		laptop := network.Add(overlay.WithClientMode(), overlay.WithMirror(""))
		must(t, laptop.WaitMirrored(within(t, time.Minute)))
		listing, cursor := changes(t, laptop.Node, "")
		if strings.Count(listing, "put ") != 100 || !strings.HasSuffix(listing, "synced") {
			t.Fatalf("with no cursor: %s", listing)
		}

		laptop.Crash()
		names := numbered("name", 100)
		must(t, writer.Delete(t.Context(), names[50]))
		must(t, writer.Put(t.Context(), names[7], []byte("new")))
		yesterday := overlay.CursorAt(time.Now())
		laptop.Restart()
		must(t, laptop.WaitMirrored(within(t, time.Minute)))
		want := "put " + names[7] + " new; delete " + names[50] + " withdrawn"
		wantChanges(t, laptop.Node, yesterday, want)
		wantChanges(t, laptop.Node, wantChanges(t, laptop.Node, cursor, want), "")
	})
}

func TestACursorOfAnotherMirrorResets(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		network := p.network(t, 2, overlay.WithMirror(""))
		a, b := network.Peers[0], network.Peers[1]
		must(t, a.Put(t.Context(), "x", []byte("1")))
		must(t, errors.Join(a.WaitMirrored(within(t, time.Minute)), b.WaitMirrored(within(t, time.Minute))))
		cursor := wantChanges(t, a.Node, "", "put x 1; synced")
		wantChanges(t, b.Node, cursor, "reset; put x 1; synced")
		for _, err := range a.Changes(t.Context(), "yesterday") {
			if !errors.Is(err, overlay.ErrInvalidQuery) {
				t.Errorf("a damaged cursor gave %v", err)
			}
		}
	})
}

func TestAMirrorIsKeptWhenTheHostsVanish(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		network := p.network(t, 3)
		scatter(t, nodesOf(network.Peers), []string{"a", "b", "c"})
		laptop := network.Add(overlay.WithClientMode(), overlay.WithMirror(""))
		must(t, laptop.WaitMirrored(within(t, time.Minute)))
		_, cursor := changes(t, laptop.Node, "")
		for _, host := range network.Peers[:3] {
			host.Crash()
		}
		vanished := time.Now()
		time.Sleep(10 * time.Minute) // virtual
		if inStep := wantLocal(t, laptop.Node, "a", "b", "c"); inStep.After(vanished) || vanished.Sub(inStep) > time.Minute {
			t.Errorf("it was last in step at %v, and the hosts vanished at %v", inStep, vanished)
		}
		wantChanges(t, laptop.Node, cursor, "")
		found, err := list(within(t, time.Minute), laptop.Node)
		if _, partial := errors.AsType[*overlay.PartialError](err); !partial || len(found) != 3 {
			t.Errorf("a plain read has %q and %v, want all from the mirror, marked as partial", namesOf(found), err)
		}
	})
}

func TestLocalReadsStayWithinTheMirror(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		node := p.network(t, 1, overlay.WithMirror("a/")).Peers[0].Node
		scatter(t, []*overlay.Node{node}, []string{"a/1", "b/1"})
		must(t, node.WaitMirrored(within(t, time.Minute)))
		if found, err := node.Get(t.Context(), "a/1", overlay.Local(nil)); err != nil || len(found) != 1 {
			t.Errorf("inside: %v, %v", found, err)
		}
		if count, err := node.Count(t.Context(), overlay.Prefix("a/"), overlay.Local(nil)); err != nil || count != 1 {
			t.Errorf("a count: %d, %v", count, err)
		}
		if _, err := node.Get(t.Context(), "b/1", overlay.Local(nil)); !errors.Is(err, overlay.ErrNotMirrored) {
			t.Errorf("outside: %v", err)
		}
	})
}

func TestAMirrorThatDoesNotFitSaysSoAndKeepsWhatItHas(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		network := p.network(t, 3)
		writer := network.Peers[0]
		laptop := network.Add(overlay.WithClientMode(), overlay.WithMirror(""), overlay.WithMaxStorage(10_000))
		must(t, writer.Put(t.Context(), "small", nil))
		must(t, writer.Put(t.Context(), "large", make([]byte, 20_000)))
		must(t, laptop.WaitMirrored(within(t, time.Minute)))
		found, err := list(t.Context(), laptop.Node, overlay.Local(nil))
		if _, partial := errors.AsType[*overlay.PartialError](err); !partial || len(found) != 1 || laptop.Status().Mirrors[0].Short < 10_000 {
			t.Fatalf("it has %q and %v; %+v", namesOf(found), err, laptop.Status().Mirrors)
		}
		must(t, writer.Delete(t.Context(), "large"))
		must(t, laptop.WaitMirrored(within(t, time.Minute)))
		wantLocal(t, laptop.Node, "small")
	})
}

func TestAnOfflineClientQueuesWritesAndReadsThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := buckets.network(t, 3)
		scatter(t, nodesOf(network.Peers), []string{"a", "b"})
		laptop := network.Add(overlay.WithClientMode(), overlay.WithMirror(""))
		must(t, laptop.Put(t.Context(), "old", nil))
		must(t, laptop.WaitMirrored(within(t, time.Minute)))
		network.Split(laptop)
		laptop.Restart()
		for _, err := range []error{laptop.Put(within(t, time.Minute), "new", nil), laptop.Delete(within(t, time.Minute), "old")} {
			if !errors.Is(err, overlay.ErrPending) {
				t.Fatalf("a write gave %v", err)
			}
		}
		if wantLocal(t, laptop.Node, "a", "b", "new"); laptop.Status().Outbox != 2 {
			t.Errorf("%d writes are queued", laptop.Status().Outbox)
		}
		network.Heal()
		eventually(t, 5*time.Minute, func() error { return lists(t, network.Peers[0].Node, "a", "b", "new") })
	})
}

func export(t *testing.T, node *overlay.Node, options ...overlay.QueryOption) (signed []protocol.Record) {
	t.Helper()
	for r, err := range node.Export(t.Context(), options...) {
		must(t, err)
		signed = append(signed, r)
	}
	return signed
}

func TestAnExportKeepsPublishersAndDeletes(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		from := p.network(t, 3)
		for _, peer := range from.Peers {
			must(t, peer.Put(t.Context(), "shared", []byte(peer.ID())))
		}
		must(t, from.Peers[0].Put(t.Context(), "gone", nil))
		older := export(t, from.Peers[1].Node)
		must(t, from.Peers[0].Delete(t.Context(), "gone"))
		signed := export(t, from.Peers[1].Node)

		to := buckets.network(t, 3).Peers[0].Node
		forged := slices.Clone(signed)
		forged[1].Value = []byte("forged")
		if e, ok := errors.AsType[*overlay.ForgedError](to.Offer(t.Context(), forged, time.Now())); !ok || e.Index != 1 || !errors.Is(e, protocol.ErrInvalid) {
			t.Fatalf("a forged record gave %v", e)
		}
		must(t, lists(t, to))
		must(t, to.Offer(t.Context(), signed, time.Now()))
		if p == buckets { // owner placement has no tombstones
			must(t, to.Offer(t.Context(), older, time.Now()))
		}
		found, err := list(t.Context(), to)
		if err != nil || len(found) != 3 || slices.ContainsFunc(found, func(r overlay.Record) bool { return string(r.Value) != string(r.Publisher) }) {
			t.Errorf("the new network has %v (%v)", found, err)
		}
	})
}
