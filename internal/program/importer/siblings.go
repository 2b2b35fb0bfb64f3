package importer

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

// endsInWord reports a prefix such as "pics", which also covers "pics-2019/".
func endsInWord(prefix string) bool {
	last, _ := utf8.DecodeLastRuneInString(prefix)
	return prefix != "" && !isSeparator(last)
}

func isSeparator(c rune) bool {
	return unicode.In(c, unicode.Pd, unicode.Pc, unicode.Po, unicode.Ps, unicode.Sm, unicode.Z, unicode.Cc)
}

// spareSiblings reads a whole folder before anything is written, and refuses a sync
// that would withdraw a name which that folder seems not to have given.
func (j *job) spareSiblings(folder Source) (Source, error) {
	var files []row.Row
	stale, subfolders := maps.Clone(j.published), map[string]bool{}
	maps.DeleteFunc(stale, func(name string, _ version) bool { return j.isAside(name) })
	before := len(stale)
	for r, err := range folder {
		if err != nil {
			return nil, err
		}
		files = append(files, r)
		delete(stale, r.Name)
		subfolders[j.subfolder(r.Name)] = true
	}
	ranBefore := len(stale) < before
	subfolders[j.Prefix] = true
	for _, name := range slices.Sorted(maps.Keys(stale)) {
		next, _ := utf8.DecodeRuneInString(name[len(j.Prefix):])
		longerPrefix := j.subfolder(name) == j.Prefix && isSeparator(next) // as in pics-2019-dog.jpg
		if !ranBefore || longerPrefix || !stale[name].ofFile || !subfolders[j.subfolder(name)] {
			return nil, fmt.Errorf("nothing was changed: the prefix %q also covers %q, which --sync would withdraw; use --prefix %s/, or delete that name first",
				j.Prefix, name, j.Prefix)
		}
	}
	return func(yield func(row.Row, error) bool) {
		for _, r := range files {
			if !yield(r, nil) {
				return
			}
		}
	}, nil
}

// subfolder returns a name up to the first slash after the prefix, or else the prefix.
func (j *job) subfolder(name string) string {
	return name[:len(j.Prefix)+strings.IndexByte(name[len(j.Prefix):], '/')+1]
}
