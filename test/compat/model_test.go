package compat_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// bulk is past the 512 records at which a write goes in batches and hosts take turns.
const bulk = 600

// model makes writes, and knows what every reader must then see.
type model struct {
	records []record // sorted by name and publisher
	deleted []string
}

func (l *model) clone() *model { return &model{slices.Clone(l.records), slices.Clone(l.deleted)} }

// publish makes each kind of write. Names end in the peer's, so that the nodes
// of different peers are neighbours in the graph.
func (l *model) publish(p *peer) {
	p.t.Helper()
	l.put(p, "shared", "from "+p.name)
	l.put(p, "binary/\xff\x01/"+p.name, "\x00\xfe\n")
	l.put(p, "large/"+p.name, strings.Repeat("0123456789abcdef", 4096))
	l.put(p, "empty/"+p.name, "")
	l.put(p, "lease/"+p.name, "for an hour", "--ttl", "1h")
	l.put(p, "updated/"+p.name, "first")
	l.put(p, "updated/"+p.name, "second")
	l.put(p, "deleted/"+p.name, "soon gone")
	l.delete(p, "deleted/"+p.name)
	l.importBulk(p)
}

// publishAndGo has a client publish and stop. Its records stay behind as replicas,
// which nobody can offer again.
func (l *model) publishAndGo(through *peer) {
	through.t.Helper()
	visitor := newPeer(through.t, "visitor", through.program).start("--client", "--join", through.addr())
	l.publish(visitor)
	visitor.daemon.Stop()
}

// revise changes and withdraws records of publish, which another version may have signed.
func (l *model) revise(p *peer) {
	p.t.Helper()
	l.put(p, "updated/"+p.name, "third")
	l.delete(p, "empty/"+p.name)
}

func (l *model) put(p *peer, name, value string, flags ...string) {
	p.t.Helper()
	p.must(value, append([]string{"put", name, "-"}, flags...)...)
	l.enter(p, []record{{Name: name, Value: value, Publisher: p.id}}, "get", name)
	if r := l.records[l.find(p, name)]; (r.Expires != "") != slices.Contains(flags, "--ttl") {
		p.t.Fatalf("%s: put with %q gave %v", p, flags, r)
	}
}

func (l *model) importBulk(p *peer) {
	p.t.Helper()
	var lines strings.Builder
	var written []record
	for i := range bulk {
		r := record{Name: fmt.Sprintf("bulk/%04d/%s", i, p.name), Value: strconv.Itoa(i), Publisher: p.id}
		fmt.Fprintf(&lines, "{\"name\":%q,\"value\":%q}\n", r.Name, r.Value)
		written = append(written, r)
	}
	p.must(lines.String(), "import", "-")
	l.enter(p, written, "list", "bulk/")
}

// enter notes records with the sequence numbers and expiry times that their
// publisher chose, which no other version may then read differently.
func (l *model) enter(p *peer, written []record, query ...string) {
	p.t.Helper()
	got, err := p.query(append(query, "--publisher", p.id)...)
	must(p.t, err)
	for i := range min(len(got), len(written)) {
		written[i].Seq, written[i].Expires = got[i].Seq, got[i].Expires
	}
	if err := differ(got, written); err != nil {
		p.t.Fatalf("%s: %q after its own write: %v", p, query, err)
	}
	for _, r := range written {
		if i, found := slices.BinarySearchFunc(l.records, r, byNameAndPublisher); found {
			l.records[i] = r
		} else {
			l.records = slices.Insert(l.records, i, r)
		}
	}
}

func (l *model) delete(p *peer, name string) {
	p.t.Helper()
	p.must("", "delete", name)
	i := l.find(p, name)
	l.records = slices.Delete(l.records, i, i+1)
	l.deleted = append(l.deleted, name)
}

func (l *model) find(p *peer, name string) int {
	return slices.IndexFunc(l.records, func(r record) bool { return r.Name == name && r.Publisher == p.id })
}

func (l *model) under(prefix string) []record {
	return slices.DeleteFunc(slices.Clone(l.records), func(r record) bool { return !strings.HasPrefix(r.Name, prefix) })
}

// verify asks a reader each kind of question, once: a query sees every finished write.
func (l *model) verify(p *peer) {
	p.t.Helper()
	must(p.t, p.answers(l.records, "list"))
	must(p.t, p.answers(l.under("bulk/01"), "list", "bulk/01", "--reverse"))
	must(p.t, p.answers(l.under("shared"), "get", "shared"))
	for _, r := range slices.Concat(l.under("binary/"), l.under("bulk/0300/")) {
		must(p.t, p.answers([]record{r}, "get", r.Name))
	}
	if got := strings.TrimSpace(p.must("", "list", "--count")); got != strconv.Itoa(len(l.records)) {
		p.t.Fatalf("%s counts %s records, want %d", p, got, len(l.records))
	}
	const notFound = 4
	for _, name := range l.deleted {
		if result := p.launch("", "get", name).Wait(); result.Code != notFound {
			p.t.Fatalf("%s: get of the deleted %q: %+v", p, name, result)
		}
	}
}

// settle waits until every peer counts the others and lists all, and check passes on each.
func (l *model) settle(peers ...*peer) {
	for _, p := range peers {
		p.t.Helper()
		p.await(func() error {
			if s, err := p.status(); err != nil {
				return err
			} else if !s.Ready || s.Members != len(peers) || s.Unconverted > 0 {
				return fmt.Errorf("%s is not a ready member among %d: %+v", p, len(peers), s)
			}
			if err := p.answers(l.records, "list"); err != nil {
				return err
			}
			_, err := p.run("", "check")
			return err
		})
	}
}
