package importer

import (
	"bytes"
	"errors"
	"regexp"
	"strings"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

// hexHash has the length of MD5, SHA-1, or one of SHA-2.
const hexHash = `(?P<hash>(?i:[0-9a-f]{32}|[0-9a-f]{40}|[0-9a-f]{56}|[0-9a-f]{64}|[0-9a-f]{96}|[0-9a-f]{128}))`

// checksumForms are those of sha256sum and its kin, and of their --tag, BSD's tools and openssl dgst.
// A backslash at the start says that the path has escapes.
var checksumForms = []*regexp.Regexp{
	regexp.MustCompile(`(?s)^\\?` + hexHash + ` [ *](?P<path>.+)$`),
	regexp.MustCompile(`(?s)^\\?[A-Z][\w/-]* ?\((?P<path>.+)\) ?= ` + hexHash + `$`),
}

var pathEscapes = strings.NewReplacer(`\\`, `\`, `\n`, "\n", `\r`, "\r")

func parseChecksum(text []byte) (row.Row, bool) {
	for _, form := range checksumForms {
		if parts := form.FindSubmatch(text); parts != nil {
			r := row.Row{Name: string(parts[form.SubexpIndex("path")]), Value: parts[form.SubexpIndex("hash")]}
			if text[0] == '\\' {
				r.Name = pathEscapes.Replace(r.Name)
			}
			return r, true
		}
	}
	return row.Row{}, false
}

func isChecksum(l line) bool {
	_, ok := parseChecksum(l.text)
	return ok
}

// parseChecksums takes each path as a name, and its hash as the value.
func (in Input) parseChecksums(lines *lineReader, emit emit) error {
	noteDoubt := in.doubter()
	return lines.each(func(l line) error {
		if bytes.HasPrefix(l.text, []byte("#")) {
			return nil // a comment, as for sha256sum --check
		}
		r, ok := parseChecksum(l.text)
		if !ok {
			return errors.New("not a hash, two spaces and a path, as sha256sum prints them; remove the line, or to take whole lines as names pass --format lines")
		}
		if in.Columns.NoValues {
			r.Value = nil
		}
		noteDoubt(l, r.Name)
		return emit(r)
	})
}
