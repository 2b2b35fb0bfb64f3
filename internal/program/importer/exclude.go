package importer

import (
	"errors"
	"path"
	"strings"

	"github.com/gobwas/glob"

	"github.com/skipgraph/skipgraph/internal/core/query"
)

// Exclusions are the patterns of paths to leave out. The zero value leaves out none.
type Exclusions struct {
	parts []*glob.Pattern // each is tried on the name of a file or a folder, at any depth
	paths []*glob.Pattern // each is tried on a path from the top
}

// Add takes a glob. One with no slash, but for a last one, matches at any depth.
func (e *Exclusions) Add(pattern string) error {
	pattern = strings.TrimSuffix(pattern, "/")
	fromTop := strings.TrimPrefix(strings.TrimPrefix(pattern, "./"), "/")
	if fromTop == "" {
		return errors.New("the pattern is empty; give one such as '*.log' or node_modules")
	}
	compiled, err := query.CompileGlob(fromTop)
	if err != nil {
		return err
	}
	if !strings.Contains(pattern, "/") {
		e.parts = append(e.parts, compiled)
		return nil
	}
	e.paths = append(e.paths, compiled)
	if rest, ok := strings.CutPrefix(fromTop, "**/"); ok { // which stands for no folder too
		return e.Add("/" + rest)
	}
	return nil
}

// covers reports whether a pattern matches the name, or a folder that it lies in.
func (e Exclusions) covers(name string) bool {
	if len(e.parts)+len(e.paths) == 0 {
		return false
	}
	for name = strings.TrimLeft(path.Clean(name), "/"); name != "."; name = path.Dir(name) {
		if anyMatches(e.parts, path.Base(name)) || anyMatches(e.paths, name) {
			return true
		}
	}
	return false
}

func anyMatches(patterns []*glob.Pattern, text string) bool {
	for _, pattern := range patterns {
		if pattern.Match(text) {
			return true
		}
	}
	return false
}
