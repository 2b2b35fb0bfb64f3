package settings

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"

	"github.com/dustin/go-humanize/english"
)

// layer is what one source says: the command line, the environment or the file. It
// holds nil for a setting that the source gives its default, as in --public=false.
type layer map[*setting]json.RawMessage

// add parses what a setting was given, and refuses what contradicts the rest of the layer.
func (l layer) add(s *setting, words []string) error {
	value, err := s.parse(words)
	if err != nil {
		return err
	}
	for _, other := range table {
		if value != nil && l[other] != nil && s.contradicts(other) {
			return fmt.Errorf("--%s and --%s contradict each other; give one of them", other.name, s.name)
		}
	}
	l[s] = value
	return nil
}

// layOver changes the settings that the layer names. Of the others, it drops those
// that would undo the change: a saved --bootstrap would keep --public on.
func (l layer) layOver(values Values) {
	for s, value := range l {
		for below := range values {
			contradicted := value != nil && s.contradicts(below)
			turnedOff := value == nil && below.partOf == s.name
			if contradicted || turnedOff {
				delete(values, below)
			}
		}
	}
	for _, s := range table {
		if value, named := l[s]; named {
			values.set(s.meant(), value)
		}
	}
}

// Given is what one start was told.
type Given struct {
	flags, environment, file layer
	path                     string // of the file, if there is one
	reset                    layer  // gives each of its settings the default
}

// names reports whether any source has the setting, in any spelling.
func (g Given) names(s *setting) bool {
	for _, l := range []layer{g.flags, g.environment, g.file} {
		for named := range l {
			if named.meant() == s {
				return true
			}
		}
	}
	return false
}

// Over returns the settings to run with. Flags overrule variables, those the file, and
// that the saved settings. A file stands for all settings but those that protect the peer.
func (g Given) Over(saved Values) Values {
	values := Values{}
	for s, value := range saved {
		if g.path == "" || s.protects {
			values[s] = value
		}
	}
	g.dropWhatATicketSays(values)
	for _, l := range []layer{g.reset, g.file, g.environment, g.flags} {
		l.layOver(values)
	}
	return values
}

// Notes tells what becomes of the saved settings, where that could surprise.
func (g Given) Notes(saved Values) (notes []string) {
	values := g.Over(saved)
	var changed, dropped []string
	for _, s := range distinct() {
		switch {
		case values[s] == nil && saved[s] != nil:
			dropped = append(dropped, "--"+s.name)
		case !bytes.Equal(values[s], saved[s]):
			changed = append(changed, "--"+s.name)
		case values[s] != nil && g.path != "" && !g.names(s):
			notes = append(notes, fmt.Sprintf("keeping the saved --%s, which %s lacks; only `--reset %[1]s` drops it", s.name, g.path))
		}
		if s.ifOff != "" && values[s] == nil && g.names(s) {
			notes = append(notes, s.ifOff)
		}
	}
	if len(changed) > 0 && len(saved) > 0 {
		notes = append(notes, "changing the saved settings: "+english.WordSeries(changed, "and"))
	}
	if len(dropped) > 0 {
		notes = append(notes, "returning to the default: "+english.WordSeries(dropped, "and"))
	}
	return notes
}

// Inherited returns the flags of the saved settings that apply without having been given.
func (g Given) Inherited(saved Values) (flags []string) {
	values := g.Over(saved)
	for _, s := range distinct() {
		if values[s] != nil && !g.names(s) {
			flags = append(flags, "--"+s.name)
		}
	}
	return flags
}

// Changes reports whether the settings to run with differ from the saved ones.
func (g Given) Changes(saved Values) bool {
	return !maps.EqualFunc(g.Over(saved), saved, func(a, b json.RawMessage) bool { return bytes.Equal(a, b) })
}
