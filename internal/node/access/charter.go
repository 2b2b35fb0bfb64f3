package access

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
)

// MaxPasses bounds the passes that an admin issues, so that a charter fits one message.
const MaxPasses = 4096

// Charter is all that a network key is known to have signed. It never changes. Merging
// only adds, so peers that have seen the same entries, in any order, have the same charter.
type Charter struct {
	network Network
	entries map[slot]entry

	// The rest follows from the entries. envelopes are in order, and bound has the
	// signing keys that some pass names.
	envelopes [][]byte
	digest    [sha256.Size]byte
	bound     map[peer.ID]bool
}

// NewCharter returns a charter with no entries.
func NewCharter(network Network) *Charter { return charterOf(network, map[slot]entry{}) }

func charterOf(network Network, entries map[slot]entry) *Charter {
	c := &Charter{network: network, entries: entries, bound: map[peer.ID]bool{}}
	for _, e := range entries {
		if c.envelopes = append(c.envelopes, e.envelope); e.pass.Publisher != "" {
			c.bound[e.pass.Publisher] = true
		}
	}
	slices.SortFunc(c.envelopes, bytes.Compare)
	c.digest = sha256.Sum256(bytes.Join(c.envelopes, nil))
	return c
}

// Merge returns the charter with those of the envelopes that are news, or c itself if none is.
// It refuses them all if one is not this network's.
func (c *Charter) Merge(envelopes ...[]byte) (*Charter, error) {
	var merged map[slot]entry
	// An entry that has been beaten is never held, so each copy of it would cost a check.
	for _, envelope := range slices.CompactFunc(slices.SortedFunc(slices.Values(envelopes), bytes.Compare), bytes.Equal) {
		if _, held := slices.BinarySearchFunc(c.envelopes, envelope, bytes.Compare); held {
			continue
		}
		e, err := openEntry(envelope)
		if err == nil && e.network != c.network {
			err = errors.New("it is another network's")
		}
		if err != nil {
			return c, fmt.Errorf("an entry of the charter is invalid: %w", err)
		}
		if e.pass.Role == Admin { // which follows from the network key
			continue
		}
		if merged == nil {
			merged = maps.Clone(c.entries)
		}
		if old, taken := merged[e.slot]; !taken || e.beats(old) {
			merged[e.slot] = e
		}
	}
	if merged == nil {
		return c, nil
	}
	if next := charterOf(c.network, merged); next.digest != c.digest {
		return next, nil
	}
	return c, nil
}

// Envelopes returns all the entries. The caller must not change them.
func (c *Charter) Envelopes() [][]byte { return c.envelopes }

// Lacking returns the entries that are not among another charter's.
func (c *Charter) Lacking(others [][]byte) [][]byte {
	others = slices.SortedFunc(slices.Values(others), bytes.Compare)
	return slices.DeleteFunc(slices.Clone(c.envelopes), func(envelope []byte) bool {
		_, has := slices.BinarySearchFunc(others, envelope, bytes.Compare)
		return has
	})
}

// Digest is the same for charters with the same entries.
func (c *Charter) Digest() [sha256.Size]byte { return c.digest }

// Passes returns those that have been issued, in order of label.
func (c *Charter) Passes() (passes []Pass) {
	for s, e := range c.entries {
		if s.kind == passKind {
			passes = append(passes, e.pass)
		}
	}
	slices.SortFunc(passes, func(a, b Pass) int { return cmp.Or(cmp.Compare(a.Label, b.Label), cmp.Compare(a.Key, b.Key)) })
	return passes
}

// Pass returns the one that has been issued for a key, or the admins' for the network key.
func (c *Charter) Pass(key peer.ID) (Pass, bool) {
	if key == c.network.Key {
		return Pass{Key: key, Label: Admin.String(), Role: Admin}, true
	}
	e, issued := c.entries[slot{passKind, string(key)}]
	return e.pass, issued
}

// Revocation returns the envelope that has revoked a pass, or nil.
func (c *Charter) Revocation(key peer.ID) []byte {
	return c.entries[slot{revocationKind, string(key)}].envelope
}

// Labelled returns the passes with a label that have not been revoked. Two admins who
// could not reach each other may each have issued one.
func (c *Charter) Labelled(label string) []Pass {
	return slices.DeleteFunc(c.Passes(), func(p Pass) bool { return p.Label != label || c.Revocation(p.Key) != nil })
}

// Setting returns the value that an admin has given a setting, if any has.
func (c *Charter) Setting(key string) (value string, set bool) {
	e, set := c.entries[slot{settingKind, key}]
	return e.value, set
}
