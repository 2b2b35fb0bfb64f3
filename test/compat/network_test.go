package compat_test

import "testing"

// testNetwork runs both versions in one network, and then upgrades it peer by peer.
func testNetwork(t *testing.T, place placement, old, current, founder program) {
	other := old
	if founder == old {
		other = current
	}
	// Each joins through the other version. Four are more than a record's three
	// hosts, so the versions have to agree on where it belongs.
	a := newPeer(t, "a", founder).start(place.founding...)
	b := newPeer(t, "b", other).start("--join", a.addr())
	c := newPeer(t, "c", founder).start("--join", b.addr())
	d := newPeer(t, "d", other).start("--join", c.addr())
	peers := []*peer{a, b, c, d}
	var l model
	l.settle(peers...)

	for _, p := range peers {
		l.publish(p)
	}
	for _, p := range peers {
		l.verify(p)
	}
	l.settle(peers...)
	l.verifyWatches(a, b)

	// A program is replaced before its daemon restarts, and may ask as a client.
	for p, with := range map[*peer]program{a: other, b: founder} {
		command := *p
		command.program, command.note = with, " command, "+p.version+" daemon"
		must(t, command.answers(l.records, "list"))
		must(t, newPeer(t, "a client", with).answers(l.records, "list", "--join", p.addr()))
	}

	for _, p := range peers {
		if p.program != old {
			continue
		}
		p.daemon.Stop()
		l.takeOver(p, current, place)
		l.settle(peers...)
		l.revise(p)
	}
	for _, p := range peers {
		l.verify(p)
	}
}
