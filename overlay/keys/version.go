package keys

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/mod/semver"
)

// What may follow a version's numbers, in ascending order. The first three also
// sort before every character of an identifier.
const (
	endOfPrerelease = "%"
	numberMark      = "+"
	wordMark        = ","
	endOfRelease    = "."
)

// Version encodes a semantic version by its precedence, so that 1.10.0 follows
// 1.9.0, and 2.0.0 its release candidates. The leading "v" is optional, "1.2"
// stands for "1.2.0", and build metadata is dropped.
//
// 1.2.3 is "a1.a2.a3.", so the prefix Uint(1)+"." selects major version 1.
func Version(version string) (string, error) {
	canonical := semver.Canonical("v" + strings.TrimPrefix(version, "v"))
	if canonical == "" {
		return "", fmt.Errorf("%q is not a semantic version such as 1.2.3 or v2.0.0-rc.1", version)
	}
	core, prerelease, _ := strings.Cut(canonical[1:], "-")
	var key strings.Builder
	for i, part := range strings.FieldsFunc(core+"."+prerelease, func(r rune) bool { return r == '.' }) {
		if strings.Trim(part, "0123456789") != "" {
			key.WriteString(wordMark + part)
			continue
		}
		n, err := strconv.ParseUint(part, 10, 64)
		if err != nil {
			return "", fmt.Errorf("version %q has a number that does not fit 64 bits", version)
		}
		key.WriteString([]string{"", ".", ".", numberMark}[min(i, 3)] + Uint(n))
	}
	if prerelease == "" {
		return key.String() + endOfRelease, nil
	}
	return key.String() + endOfPrerelease, nil
}

// encodedNumber matches a number's length letter, with the mark before it.
var encodedNumber = regexp.MustCompile(`(^|[.+])[a-t]`)

// ParseVersion undoes [Version], and returns the form "v1.2.3-rc.1".
func ParseVersion(key string) (string, error) {
	version := encodedNumber.ReplaceAllString(key[:max(len(key)-1, 0)], "$1")
	if i := strings.IndexAny(version, numberMark+wordMark); i >= 0 {
		version = version[:i] + "-" + strings.NewReplacer(numberMark, ".", wordMark, ".").Replace(version[i+1:])
	}
	if again, err := Version(version); err != nil || again != key {
		return "", malformed("Version", key)
	}
	return "v" + version, nil
}
