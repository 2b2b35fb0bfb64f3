package compat_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// testFolder gives the current program what a release left: a folder after a
// stop, one after a crash, and a backup. The peer is alone, since in a network
// the other hosts would make up for records that it failed to read.
func testFolder(t *testing.T, place placement, old, current program) {
	var l model
	p := newPeer(t, "alone", old).start(place.founding...)
	l.publish(p)
	if place.replicas > 0 {
		l.publishAndGo(p)
	}
	l.settle(p)

	backup := filepath.Join(t.TempDir(), "backup")
	p.must("", "backup", backup)
	restored := p.heir(current, ", from a backup")
	restored.must("", "restore", backup)

	p.daemon.Kill()
	crashed := p.heir(current, ", after a crash")
	must(t, os.CopyFS(crashed.dir, os.DirFS(p.dir)))

	p.resume()
	p.daemon.Stop()

	// One at a time, since all three are the same peer. One keeps its command line, as a service does.
	for heir, flags := range map[*peer][]string{p: place.founding, crashed: nil, restored: nil} {
		own := l.clone()
		own.takeOver(heir, current, place, flags...)
		own.settle(heir)
		own.verify(heir)
		own.revise(heir)
		own.verify(heir)
		heir.daemon.Stop()
	}
}

// heir returns the same peer with another program and an empty folder.
func (p *peer) heir(with program, note string) *peer {
	heir := newPeer(p.t, p.name, with)
	heir.id, heir.note = p.id, note
	return heir
}

// takeOver starts another program on the folder of a stopped daemon.
func (l *model) takeOver(p *peer, with program, place placement, flags ...string) {
	p.t.Helper()
	p.program = with
	p.resume(flags...)
	s := p.mustStatus()
	if s.Replicas != place.replicas || s.BucketSize != place.bucketSize {
		p.t.Fatalf("%s has %d replicas and the bucket size %d, want %d and %d", p, s.Replicas, s.BucketSize, place.replicas, place.bucketSize)
	}
	// A listing cannot tell: under hybrid placement it is answered by the hosts.
	// The count may be higher, by records that have expired and await removal.
	own := slices.DeleteFunc(slices.Clone(l.records), func(r record) bool { return r.Publisher != p.id })
	if s.Published < len(own) {
		p.t.Fatalf("%s finds %d records of its own in the release's folder, want %d", p, s.Published, len(own))
	}
}
