package settings

import (
	"errors"
	"fmt"
	"math"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

type scalarOrList interface {
	bool | int | int64 | time.Duration | string | []string
}

// kind is a type of value. Its errors continue a sentence that begins with the flag.
type kind[T scalarOrList] struct {
	shape shape
	// parse takes the argument of each use of the flag, in order.
	parse    func(words []string) (T, error)
	check    func(T) error // or nil
	fallback T
	// keepsZero is set if a zero that is given differs from no value.
	keepsZero bool
}

// shape is what the command line and the file need to know of a kind.
type shape struct {
	name     string // in the help, unless the usage has a word in backquotes
	isList   bool
	required bool // an empty value is a mistake, and not the default
}

const switchName = "bool" // by which pflag knows a flag that takes no argument

// single is a kind that has one value: the last that was given.
func single[T scalarOrList](name string, parse func(string) (T, error), check func(T) error) kind[T] {
	return kind[T]{
		shape: shape{name: name}, check: check,
		parse: func(words []string) (T, error) { return parse(words[len(words)-1]) },
	}
}

// required is for a value that an unset shell variable must not take away.
func (k kind[T]) required() kind[T] {
	parse := k.parse
	k.shape.required = true
	k.parse = func(words []string) (none T, err error) {
		if slices.Contains(words, "") {
			return none, errors.New("is empty; give it a value or leave it out, and drop a saved one with --reset")
		}
		return parse(words)
	}
	return k
}

// mayBeEmpty takes an empty argument for no argument, which leaves the default.
func (k kind[T]) mayBeEmpty() kind[T] {
	parse := k.parse
	k.parse = func(words []string) (T, error) {
		if words = slices.DeleteFunc(slices.Clone(words), func(word string) bool { return word == "" }); len(words) == 0 {
			return k.fallback, nil
		}
		return parse(words)
	}
	return k
}

// byDefault gives a kind another default than its zero.
func (k kind[T]) byDefault(fallback T) kind[T] {
	k.fallback = fallback
	return k.mayBeEmpty()
}

// keepingZero is for a setting whose default is not for this table to say.
func (k kind[T]) keepingZero() kind[T] {
	k.keepsZero = true
	return k
}

var (
	onOff    = single(switchName, parseSwitch, nil)
	text     = single("text", asItIs, nil)
	file     = single("file", absolute, nil).mayBeEmpty()
	count    = single("number", parseNumber, notNegative)
	size     = single("size", parseSize, notNegative)
	duration = single("duration", ParseDuration, notNegative)
	zone     = single("text", asItIs, checkZone)
	hostPort = single("host:port", asItIs, checkHostPort)
)

// onlyOn is a switch that cannot be turned off, for the reason given.
func onlyOn(reason string) kind[bool] {
	return single(switchName, parseSwitch, func(on bool) error {
		if !on {
			return errors.New("cannot be false: " + reason)
		}
		return nil
	})
}

func between(least, most int) kind[int] {
	return single("number", parseNumber, func(n int) error {
		if n < least || n > most {
			return fmt.Errorf("must be from %d to %d, not %d", least, most, n)
		}
		return nil
	})
}

// listOf is a kind whose flag is repeated, or has commas between its items.
func listOf(parseItem func(string) (string, error)) kind[[]string] {
	parse := func(words []string) (items []string, err error) {
		for _, word := range words {
			for part := range strings.SplitSeq(word, ",") {
				item, err := parseItem(strings.TrimSpace(part))
				if err != nil {
					return nil, fmt.Errorf("has a wrong value: %w", err)
				}
				items = append(items, item)
			}
		}
		return items, nil
	}
	return kind[[]string]{shape: shape{name: "list", isList: true}, parse: parse}
}

// prefixes are the starts of names. Unlike the items of other lists, one may be empty, or have commas and spaces.
var prefixes = kind[[]string]{
	shape: shape{name: "list", isList: true},
	parse: func(words []string) ([]string, error) { return words, nil },
	check: func(list []string) error {
		for _, prefix := range list {
			if len(prefix) > protocol.MaxName {
				return fmt.Errorf("has a prefix of %d bytes, and no name has more than %d", len(prefix), protocol.MaxName)
			}
			if !utf8.ValidString(prefix) { // the saved settings are JSON
				return fmt.Errorf("takes UTF-8, not %.60q; give a shorter prefix", prefix)
			}
		}
		return nil
	},
}

func asItIs(word string) (string, error) { return word, nil }

// absolute makes a saved path mean the same from any working directory.
func absolute(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", fmt.Errorf("has no absolute path: %w", err)
	}
	return path, nil
}

func parseSwitch(word string) (bool, error) {
	on, err := strconv.ParseBool(word)
	if err != nil {
		return false, fmt.Errorf("takes true or false, not %.60q", word)
	}
	return on, nil
}

func parseNumber(word string) (int, error) {
	n, err := strconv.ParseInt(word, 0, 0)
	if err != nil {
		return 0, fmt.Errorf("takes a whole number, not %.60q", word)
	}
	return int(n), nil
}

func parseSize(word string) (int64, error) {
	bytes, err := humanize.ParseBytes(word)
	if err != nil || bytes > math.MaxInt64 {
		return 0, fmt.Errorf("takes a size such as 500MB or 2GiB, not %.60q", word)
	}
	return int64(bytes), nil
}

// ParseDuration is [time.ParseDuration], with an error that continues a sentence
// about a flag, and helps whoever wrote days.
func ParseDuration(word string) (time.Duration, error) {
	d, err := time.ParseDuration(word)
	if err == nil {
		return d, nil
	}
	number, inDays := strings.CutSuffix(word, "d")
	if days, notNumber := strconv.ParseFloat(number, 64); inDays && notNumber == nil {
		return 0, fmt.Errorf("has no larger unit than the hour; write %s as %.10gh", word, 24*days)
	}
	return 0, fmt.Errorf("takes a duration such as 90s or 2h (%w)", err)
}

func notNegative[T int | int64 | time.Duration](v T) error {
	if v < 0 {
		return errors.New("cannot be negative")
	}
	return nil
}

func checkZone(name string) error {
	if len(name) > wire.MaxZone || !utf8.ValidString(name) {
		return fmt.Errorf("must be UTF-8 of at most %d bytes", wire.MaxZone)
	}
	return nil
}

func checkHostPort(addr string) error {
	_, port, splitErr := net.SplitHostPort(addr)
	if _, err := net.LookupPort("tcp", port); err != nil || splitErr != nil {
		return errors.New("takes a host and a port, such as 127.0.0.1:8080")
	}
	return nil
}

const exampleAddress = "/ip4/192.0.2.7/tcp/4001"

func address(word string) (string, error) {
	addr, err := ma.NewMultiaddr(word)
	if err != nil {
		return "", fmt.Errorf("%q is not a multiaddress such as %s", word, exampleAddress)
	}
	return addr.String(), nil
}

// peerAddress is an address that ends in its peer's ID.
func peerAddress(word string) (string, error) {
	const example = exampleAddress + "/p2p/12D3KooW…; `skipgraph status` on that peer prints its addresses"
	addr, err := ma.NewMultiaddr(word)
	if err != nil {
		return "", fmt.Errorf("%q is not a multiaddress such as %s", word, example)
	}
	if _, id := peer.SplitAddr(addr); id == "" {
		return "", fmt.Errorf("%s lacks its last part, /p2p/ and the peer's ID, as in %s", addr, example)
	}
	return addr.String(), nil
}
