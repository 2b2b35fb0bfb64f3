package compat_test

import (
	"fmt"
	"slices"
	"testing"
)

// testNewRequests has a new peer ask hosts of a release that may overlook a request's
// further names and its publishers, and may know nothing of renewals.
func testNewRequests(t *testing.T, place placement, old, current program) {
	var l model
	a := newPeer(t, "a", old).start(place.founding...)
	b := newPeer(t, "b", old).start("--join", a.addr())
	c := newPeer(t, "c", old).start("--join", a.addr())
	l.settle(a, b, c)
	for _, p := range []*peer{a, b, c} {
		for _, name := range []string{"one/" + p.name, "shared", "two/" + p.name} {
			l.put(p, name, "from "+p.name)
		}
	}

	// A client hosts nothing, so every answer is an old host's.
	reader := newPeer(t, "reader", current).start("--client", "--join", a.addr())
	get := []string{"get", "one/a", "one/b", "one/c", "shared", "two/a", "two/b", "two/c"}
	must(t, reader.answers(l.records, get...))
	chosen := slices.DeleteFunc(slices.Clone(l.records), func(r record) bool { return r.Publisher == b.id })
	for _, query := range [][]string{{"list"}, {"get", "one/a", "one/c", "shared", "two/a", "two/c"}} {
		must(t, reader.answers(chosen, append(query, "--publisher", a.id, "--publisher", c.id)...))
	}

	keeper := newPeer(t, "keeper", current).start("--join", a.addr())
	command := keeper.launch("", "put", "kept", "alive", "--ttl", "4s", "--keep-alive")
	command.WaitOutput("keeping")
	versions := map[string]bool{}
	a.await(func() error {
		got, err := a.query("get", "kept")
		if err != nil || got[0].Value != "alive" {
			t.Fatalf("%s reads a kept record as %v: %v", a, got, err)
		}
		if versions[got[0].Seq] = true; len(versions) < 2 {
			return fmt.Errorf("%s has seen no renewal of %v", a, got)
		}
		return nil
	})
	command.Stop()
	must(t, a.answers(l.records, "list"))
}
