package descriptor

import (
	"encoding/hex"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

func example() *Descriptor {
	p, q := ring.PeerOf("p"), ring.PeerOf("q")
	return New(Descriptor{
		Span:    ring.Span{From: ring.Key{Name: "a/b", Publisher: p}, To: ring.End},
		Version: Version{Generation{Number: 2, Born: 1000, Nonce: 3, Origin: 4}, 5},
		Cut:     Version{Generation{Number: 1, Born: 999, Nonce: 6, Origin: 4}, 2},
		Voters:  Voters{{p, 7}, {q, 300}},
		Sources: []ID{{1, 2}},
	})
}

// Stores hold these bytes, and docs/protocol.md shows them.
func TestTheEncodingIsFixed(t *testing.T) {
	const documented = "03612f62 0170  00 00  02 e807 03 04 05  01 e707 06 04 02  02 0170 07 0171 ac02  01 01020000000000000000000000000000"
	d, want := example(), strings.ReplaceAll(documented, " ", "")
	for _, test := range []struct {
		what string
		got  any
		want string
	}{
		{"the encoding", d.Append(nil), want},
		{"the ID", d.ID(), "2ad7e4d07ed398b15727a5d9f57143b6"},
		{"the lineage", d.Lineage(), "cfb6be5cebdad9d8875a535996a8a7a6"},
		{"a yield", new(Change).Append(nil), "0000"},
		{"a merge", (&Change{[]*Descriptor{d}, d}).Append(nil), "01" + want + "01" + want},
	} {
		if got := fmt.Sprintf("%x", test.got); got != test.want {
			t.Errorf("%s is %s, want %s", test.what, got, test.want)
		}
	}
}

func decode(b []byte) (*Change, error) {
	r := NewDecoder(b)
	c := r.Change()
	return c, r.Close()
}

func roundTrip(t *testing.T, c *Change) {
	t.Helper()
	if got, err := decode(c.Append(nil)); err != nil || !reflect.DeepEqual(got, c) {
		t.Fatalf("got %+v, %v\nwant %+v", got, err, c)
	}
}

func TestChangesRoundTrip(t *testing.T) {
	roundTrip(t, &Change{})
	for seed := range uint64(20) {
		for _, s := range history(t, seed) {
			roundTrip(t, s.Change)
		}
	}
}

func TestADamagedEncodingIsRefused(t *testing.T) {
	whole := (&Change{[]*Descriptor{example()}, example()}).Append(nil)
	voterless := altered(example(), func(d *Descriptor) { d.Voters = nil })
	damaged := [][]byte{append(whole, 0), (&Change{Annexed: voterless}).Append(nil)}
	for length := range whole {
		damaged = append(damaged, whole[:length])
	}
	for _, b := range damaged {
		if _, err := decode(b); err == nil {
			t.Errorf("%s was read", hex.EncodeToString(b))
		}
	}
}

// FuzzDecoder holds that whatever is read is well formed, and is stored again unchanged.
func FuzzDecoder(f *testing.F) {
	whole, left, right := halves()
	for _, c := range []*Change{{}, {Successors: []*Descriptor{left, right}}, {[]*Descriptor{example()}, right}} {
		f.Add(c.Append(nil))
	}
	f.Add([]byte("\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"))
	f.Fuzz(func(t *testing.T, b []byte) {
		c, err := decode(b)
		if err != nil {
			return
		}
		for _, d := range c.Successors {
			if err := d.Check(); err != nil {
				t.Fatalf("%v was read: %v", d, err)
			}
		}
		roundTrip(t, c)
		if whole.CheckChange(c) == nil && c.Successors[len(c.Successors)-1].To != whole.To {
			t.Fatalf("%v may be succeeded by %v", whole, c.Successors)
		}
	})
}
