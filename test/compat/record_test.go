package compat_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
)

// record is a line of --json, read with nothing of the product's.
type record struct {
	Name      string `json:"name"`
	Value     string `json:"value"`
	Publisher string `json:"publisher"`
	Seq       string `json:"seq"`
	Expires   string `json:"expires"`
}

func (r record) String() string {
	return fmt.Sprintf("%.60q = %.30q (%d bytes) by %s, seq %s, expires %q", r.Name, r.Value, len(r.Value), r.Publisher, r.Seq, r.Expires)
}

func parse(out string) (all []record, err error) {
	for line := range strings.Lines(out) {
		var r struct {
			record
			NameBase64  []byte `json:"name_base64"`
			ValueBase64 []byte `json:"value_base64"`
		}
		if err := json.Unmarshal([]byte(line), &r); err != nil {
			return nil, fmt.Errorf("%.200q: %w", line, err)
		}
		r.Name, r.Value = r.Name+string(r.NameBase64), r.Value+string(r.ValueBase64)
		all = append(all, r.record)
	}
	return all, nil
}

func byName(a, b record) int { return cmp.Compare(a.Name, b.Name) }

func byNameAndPublisher(a, b record) int {
	return cmp.Or(byName(a, b), cmp.Compare(a.Publisher, b.Publisher))
}

// differ describes the first difference. The order of one name's publishers is free.
func differ(got, want []record) error {
	got = slices.SortedFunc(slices.Values(got), byNameAndPublisher)
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			return fmt.Errorf("record %d of %d is %v, want %v, of %d", i, len(got), got[i], want[i], len(want))
		}
	}
	if len(got) != len(want) {
		return fmt.Errorf("%d records, want %d", len(got), len(want))
	}
	return nil
}

// query runs get or list.
func (p *peer) query(args ...string) ([]record, error) {
	p.t.Helper()
	out, err := p.run("", append(args, "--json")...)
	if err != nil {
		return nil, err
	}
	return parse(out)
}

// answers returns nil if the query gives exactly these records, in the order of their names.
func (p *peer) answers(want []record, args ...string) error {
	p.t.Helper()
	got, err := p.query(args...)
	if err != nil {
		return err
	}
	if slices.Contains(args, "--reverse") {
		slices.Reverse(got)
	}
	if !slices.IsSortedFunc(got, byName) {
		return fmt.Errorf("%s: %q: the names are out of order", p, args)
	}
	if err := differ(got, want); err != nil {
		return fmt.Errorf("%s: %q: %w", p, args, err)
	}
	return nil
}
