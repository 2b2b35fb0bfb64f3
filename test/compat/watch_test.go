package compat_test

import (
	"fmt"
	"slices"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// watcher is a running watch.
type watcher struct {
	*peer
	watch *testnet.Process
}

// verifyWatches has each peer watch the changes of each, which are of both versions.
func (l *model) verifyWatches(peers ...*peer) {
	var watchers []watcher
	for _, p := range peers {
		l.put(p, "watched/before/"+p.name, "listed")
	}
	for _, p := range peers {
		w := watcher{p, p.launch("", "watch", "watched/", "--initial", "--json")}
		w.watch.WaitOutput("synced")
		watchers = append(watchers, w)
	}
	allSee := func() {
		for _, w := range watchers {
			w.await(func() error { return w.shows(l.under("watched/")) })
		}
	}
	allSee()
	for _, p := range peers {
		name := "watched/during/" + p.name
		l.put(p, name, "new")
		allSee()
		l.put(p, name, "changed")
		allSee()
		l.delete(p, name)
		allSee()
	}

	// These end by themselves, so the model never holds them.
	for _, p := range peers {
		p.must("", "put", "watched/brief/"+p.name, "expiring", "--ttl", "3s")
	}
	for _, w := range watchers {
		for _, p := range peers {
			w.await(func() error { return w.saw("delete", "watched/brief/"+p.name) })
		}
	}
	allSee()
	for _, w := range watchers {
		w.watch.Stop()
	}
}

func (w watcher) events() []record {
	w.t.Helper()
	events, err := parse(w.watch.Stdout())
	must(w.t, err)
	// The listing after a reset would hide that events do not get through.
	if !w.watch.Running() || slices.ContainsFunc(events, func(e record) bool { return e.Type == "reset" }) {
		w.t.Fatalf("the watch of %s ended or was reset:\n%s%s", w, w.watch.Stdout(), w.watch.Stderr())
	}
	return events
}

func (w watcher) saw(kind, name string) error {
	if !slices.ContainsFunc(w.events(), func(e record) bool { return e.Type == kind && e.Name == name }) {
		return fmt.Errorf("the watch of %s has no %s of %q", w, kind, name)
	}
	return nil
}

// shows returns nil if the events so far add up to the records.
func (w watcher) shows(want []record) error {
	var held []record
	for _, e := range w.events() {
		held = slices.DeleteFunc(held, func(r record) bool { return byNameAndPublisher(r, e) == 0 })
		if e.Type == "put" {
			e.Type = ""
			held = append(held, e)
		}
	}
	if err := differ(held, want); err != nil {
		return fmt.Errorf("the watch of %s: %w", w, err)
	}
	return nil
}
