package settings

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// setting is a row of the table.
type setting struct {
	// name is the flag, and the key in a --config file. In capitals it ends the variable.
	name  string
	usage string
	value value

	// savedAs is the key in the data folder, if that is not the name with underscores.
	savedAs string
	// sameAs names the setting for which this is another spelling.
	sameAs string
	// finds marks a flag that commands also take, to ask a network without a daemon.
	finds bool
	// protects marks a setting whose loss would let strangers in. Only --reset drops it.
	protects bool
	// partOf names a switch that this setting refines. Turning that off drops this too.
	partOf string
	// excludes names a switch that cannot be on beside this one, or beside its parts.
	excludes string
	// ifOff is a note for whoever turns this switch off, and may expect more of that.
	ifOff string
}

// lookup returns nil if no setting has the name.
func lookup(name string) *setting {
	if i := slices.IndexFunc(table, func(s *setting) bool { return s.name == name }); i >= 0 {
		return table[i]
	}
	return nil
}

// distinct returns the table without the other spellings.
func distinct() []*setting {
	return slices.DeleteFunc(slices.Clone(table), func(s *setting) bool { return s.sameAs != "" })
}

// meant returns the setting itself, or the one that it is another spelling of.
func (s *setting) meant() *setting { return cmp.Or(lookup(s.sameAs), s) }

// whole returns the switch that the setting is a part of, or else the setting.
func (s *setting) whole() *setting { return cmp.Or(lookup(s.partOf), s.meant()) }

func (s *setting) contradicts(other *setting) bool { return s.whole().excludes == other.whole().name }

func (s *setting) savedKey() string {
	return cmp.Or(s.savedAs, strings.ReplaceAll(s.name, "-", "_"))
}

// parse returns the saved form of what the setting was given, or nil for its default.
func (s *setting) parse(words []string) (json.RawMessage, error) {
	saved, err := s.value.parse(words)
	if err != nil {
		return nil, fmt.Errorf("--%s %w", s.name, err)
	}
	return saved, nil
}

// value hides a setting's type, so that one table can hold them all. Outside it, a
// value is in the form in which it is saved, and nil is the default.
type value interface {
	shape() shape
	parse(words []string) (json.RawMessage, error)
	// load checks a value from the data folder, where somebody may have edited it.
	load(saved json.RawMessage) (json.RawMessage, error)
	apply(c *Config, saved json.RawMessage) error
}

// of makes a value of a kind, which does its work by calling use. A default of zero has none to do.
func of[T scalarOrList](k kind[T], use func(*Config, T)) value { return typed[T]{k, use} }

type typed[T scalarOrList] struct {
	kind kind[T]
	use  func(*Config, T)
}

func (t typed[T]) shape() shape { return t.kind.shape }

func (t typed[T]) parse(words []string) (json.RawMessage, error) {
	v, err := t.kind.parse(words)
	if err == nil && t.kind.check != nil {
		err = t.kind.check(v)
	}
	if err != nil {
		return nil, err
	}
	return t.encode(v)
}

func (t typed[T]) load(saved json.RawMessage) (json.RawMessage, error) {
	v, err := t.decode(saved)
	if err != nil {
		return nil, fmt.Errorf("has a value of the wrong type (%w)", err)
	}
	if saved, err = t.encode(v); err != nil || saved == nil || t.kind.check == nil {
		return saved, err
	}
	return saved, t.kind.check(v)
}

func (t typed[T]) apply(c *Config, saved json.RawMessage) error {
	v, err := t.decode(saved)
	if err != nil {
		return err
	}
	if saved != nil || !reflect.ValueOf(v).IsZero() {
		t.use(c, v)
	}
	return nil
}

func (t typed[T]) decode(saved json.RawMessage) (v T, err error) {
	if saved == nil {
		return t.kind.fallback, nil
	}
	err = json.Unmarshal(saved, &v)
	return v, err
}

func (t typed[T]) encode(v T) (json.RawMessage, error) {
	saved, err := json.Marshal(v)
	if err != nil || t.kind.keepsZero {
		return saved, err
	}
	fallback, err := json.Marshal(t.kind.fallback)
	if err != nil || bytes.Equal(saved, fallback) {
		return nil, err
	}
	return saved, nil
}
