package settings

import (
	"fmt"
	"slices"
	"strings"
)

const envPrefix = "SKIPGRAPH_"

func variableOf(name string) string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
}

func asKey(name string) string { return strings.ToLower(strings.ReplaceAll(name, "_", "-")) }

func (l loader) loadEnvironment() error {
	for _, variable := range slices.Sorted(slices.Values(l.Environment)) {
		name, value, _ := strings.Cut(variable, "=")
		key, ours := strings.CutPrefix(name, envPrefix)
		if !ours {
			continue
		}
		switch flag := l.flags.Lookup(asKey(key)); {
		case flag == nil: // no error, since Kubernetes sets SKIPGRAPH_PORT for a service of that name
			l.Note(fmt.Sprintf("ignoring %s, which names no flag of the daemon", name))
		case flag.Name == resetFlag: // a variable that is left set would drop a later key too
			return fmt.Errorf("%s: --%s is only a flag; unset the variable", name, resetFlag)
		case l.overruled(flag):
		case value == "" && !mustHaveValue(flag.Name):
		default:
			if err := l.set(l.given.environment, flag.Name, []string{value}); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	return nil
}

// mustHaveValue reports whether an empty variable is a mistake. Others count as unset.
func mustHaveValue(name string) bool {
	s := lookup(name)
	return name == configFlag || s != nil && s.value.shape().required
}
