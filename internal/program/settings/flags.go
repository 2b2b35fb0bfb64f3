package settings

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/pflag"
)

// The daemon's flags that are about settings, and are none themselves.
const (
	configFlag = "config"
	resetFlag  = "reset"
)

// Flags are the settings among a command's flags.
type Flags struct {
	set       *pflag.FlagSet
	arguments map[*setting]*arguments
	reset     []string
}

// DaemonFlags adds a flag for every setting, and --config and --reset.
func DaemonFlags(set *pflag.FlagSet) *Flags {
	f := &Flags{set: set, arguments: map[*setting]*arguments{}}
	set.String(configFlag, "", "TOML `file` of all settings, with the names of these flags as keys")
	set.StringArrayVar(&f.reset, resetFlag, nil, "return the saved setting with this `key`, such as psk, to its default; repeat for more")
	for _, s := range table {
		f.add(s)
	}
	return f
}

// ClientFlags adds the flags that find a network, for a command that needs no daemon.
func ClientFlags(set *pflag.FlagSet) *Flags {
	f := &Flags{set: set, arguments: map[*setting]*arguments{}}
	for _, s := range table {
		if s.finds {
			f.add(s)
		}
	}
	return f
}

func (f *Flags) add(s *setting) {
	f.arguments[s] = &arguments{shape: s.value.shape()}
	if flag := f.set.VarPF(f.arguments[s], s.name, "", s.usage); flag.Value.Type() == switchName {
		flag.NoOptDefVal = "true"
	}
}

// arguments only collects. Parsing comes later, and is the same for every source.
type arguments struct {
	shape shape
	words []string
}

func (a *arguments) Type() string { return a.shape.name }

func (a *arguments) String() string { return strings.Join(a.words, ",") }

func (a *arguments) Set(word string) error {
	a.words = append(a.words, word)
	return nil
}

// CommandLine returns what the flags alone give.
func (f *Flags) CommandLine() (Given, error) {
	g := Given{flags: layer{}, environment: layer{}, file: layer{}, reset: layer{}}
	for _, s := range table {
		if given := f.arguments[s]; given != nil && len(given.words) > 0 {
			if err := g.flags.add(s, given.words); err != nil {
				return Given{}, err
			}
		}
	}
	return g, nil
}

// OfClient returns what the flags give, and SKIPGRAPH_JOIN unless they have --join. The
// other variables are the daemon's alone.
func (f *Flags) OfClient(getenv func(string) string) (Given, error) {
	g, err := f.CommandLine()
	variable := variableOf(joinSetting)
	if err != nil || f.set.Changed(joinSetting) || getenv(variable) == "" {
		return g, err
	}
	if err := g.environment.add(lookup(joinSetting), []string{getenv(variable)}); err != nil {
		return Given{}, fmt.Errorf("%s: %w", variable, err)
	}
	return g, nil
}

// OnlyInEnvironment reports whether the command line has no setting.
func (g Given) OnlyInEnvironment() bool { return len(g.flags) == 0 }

// Sources is where [Flags.Load] looks beyond the command line.
type Sources struct {
	Environment []string // as from os.Environ
	Open        func(path string) (io.ReadCloser, error)
	// SetOther sets and checks a flag that is no setting, such as --dir.
	SetOther func(name, value string) error
	Note     func(string)
}

// Load returns what the flags, the variables and the file of --config give.
func (f *Flags) Load(from Sources) (Given, error) {
	g, err := f.CommandLine()
	if err != nil {
		return Given{}, err
	}
	l := loader{Sources: from, flags: f.set, given: g}
	if err := l.loadEnvironment(); err != nil {
		return Given{}, err
	}
	if g.path = f.set.Lookup(configFlag).Value.String(); g.path != "" {
		if err := l.loadFile(g.path); err != nil {
			return Given{}, err
		}
	}
	for _, keys := range f.reset {
		for key := range strings.SplitSeq(keys, ",") {
			s, err := g.toReset(key)
			if err != nil {
				return Given{}, fmt.Errorf("--%s %s: %w", resetFlag, key, err)
			}
			g.reset[s] = nil
		}
	}
	return g, nil
}

func (g Given) toReset(key string) (*setting, error) {
	s := lookup(key)
	switch {
	case s == nil:
		return nil, unknownKey(key)
	case g.names(s.meant()): // the next start with the same variables or file would bring it back
		return nil, fmt.Errorf("it is also given, as a flag, as %s or in the file of --%s; take it out there", variableOf(key), configFlag)
	}
	return s.meant(), nil
}

// loader fills the layers below the command line.
type loader struct {
	Sources
	flags *pflag.FlagSet
	given Given
}

// overruled reports whether a source that was read earlier has the flag.
func (l loader) overruled(flag *pflag.Flag) bool {
	_, inEnvironment := l.given.environment[lookup(flag.Name)]
	return flag.Changed || inEnvironment
}

func (l loader) set(into layer, name string, words []string) error {
	if s := lookup(name); s != nil {
		return into.add(s, words)
	}
	return l.SetOther(name, words[0])
}
