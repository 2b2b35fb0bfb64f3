package settings

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/node/folder"
)

// Error is a failure that lasts until somebody changes a setting.
type Error struct{ Err error }

func (e *Error) Error() string { return e.Err.Error() }

func (e *Error) Unwrap() error { return e.Err }

// Values are the settings that differ from their defaults.
type Values map[*setting]json.RawMessage

func (v Values) set(s *setting, saved json.RawMessage) {
	if v[s] = saved; saved == nil {
		delete(v, s)
	}
}

// ProtectedAs returns v with the key and the lists that other has, and the flags of those
// that this changes. It drops none that other lacks.
func (v Values) ProtectedAs(other Values) (values Values, changed []string) {
	values = Values{}
	maps.Copy(values, v)
	for _, s := range distinct() {
		isNew := other[s] != nil && !bytes.Equal(other[s], v[s])
		if s.protects && isNew {
			values[s] = other[s]
			changed = append(changed, "--"+s.name)
		}
	}
	return values, changed
}

// droppedKey is in the folders of networks that were converted back from buckets. Those
// convert again, like any hybrid network without buckets.
const droppedKey = "no_buckets"

// Saved returns a folder's settings. It refuses what it does not wholly understand,
// since that may be a key or a list, and the peer would then run without it.
func Saved(dir folder.Dir) (Values, error) {
	saved, err := dir.Settings()
	if errors.Is(err, folder.ErrDamaged) {
		return nil, &Error{err}
	} else if err != nil {
		return nil, err
	}
	delete(saved, droppedKey)
	values, known := Values{}, distinct()
	for _, key := range slices.Sorted(maps.Keys(saved)) {
		i := slices.IndexFunc(known, func(s *setting) bool { return s.savedKey() == key })
		if i < 0 {
			return nil, &Error{fmt.Errorf("%s has the key %q, which is no setting; mend or remove that line", dir.SettingsPath(), key)}
		}
		value, err := known[i].value.load(saved[key])
		if err != nil {
			return nil, &Error{fmt.Errorf("%s: %q %w; mend that line", dir.SettingsPath(), key, err)}
		}
		values.set(known[i], value)
	}
	return values, nil
}

// Save replaces a folder's settings. Only the process that has it open may call it.
func (v Values) Save(dir folder.Dir) error {
	saved := folder.Settings{}
	for s, value := range v {
		saved[s.savedKey()] = value
	}
	return dir.SaveSettings(saved)
}

// Config returns what the settings ask for. It reads the pre-shared key.
func (v Values) Config() (c Config, err error) {
	for _, s := range distinct() {
		if err := s.value.apply(&c, v[s]); err != nil {
			return Config{}, err
		}
	}
	if c.PSKFile != "" {
		if c.PSK, err = bootstrap.ReadPSK(c.PSKFile); err != nil {
			return Config{}, &Error{err}
		}
	}
	return c, nil
}

// FindsMembers reports whether the peer has been told any way to find a member.
func (c Config) FindsMembers() bool { return len(c.Join)+len(c.Bootstrap) > 0 || c.Public || c.LAN }
