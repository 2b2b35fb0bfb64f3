// Package release says which release of skipgraph is in the running program.
package release

import "runtime/debug"

const module = "github.com/skipgraph/skipgraph"

// Version is that of this module, whether it is the program or a library in one.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, m := range append(info.Deps, &info.Main) {
			if m.Path == module && m.Version != "" {
				return m.Version
			}
		}
	}
	return "(devel)"
}

// Agent is how a host names itself to others.
func Agent() string { return "skipgraph/" + Version() }
