// Package keys encodes values as printable text that sorts, byte by byte, as
// the values do, for use as parts of names.
//
//	name := "posts/" + keys.Time(time.Now()) + "/" + author
//
// No key contains a slash, and none is a prefix of another of its kind, so
// whatever follows a key in a name does not disturb the order.
package keys

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Uint encodes n in decimal after a letter that gives the length: 7 is "a7",
// and 42 is "b42".
func Uint(n uint64) string {
	digits := strconv.FormatUint(n, 10)
	return string(rune('a'+len(digits)-1)) + digits
}

// ParseUint undoes [Uint].
func ParseUint(key string) (uint64, error) {
	n, err := strconv.ParseUint(key[min(1, len(key)):], 10, 64)
	if err != nil || Uint(n) != key {
		return 0, malformed("Uint", key)
	}
	return n, nil
}

// Int encodes n as [Uint] does, unless it is negative. Then the letter is a
// capital that counts down from Z, and each digit is taken from 9: -42 is "Y57".
func Int(n int64) string {
	if n >= 0 {
		return Uint(uint64(n))
	}
	digits := strconv.FormatInt(n, 10)[1:]
	return string(rune('Z'-len(digits)+1)) + complement(digits)
}

// ParseInt undoes [Int].
func ParseInt(key string) (int64, error) {
	digits := key[min(1, len(key)):]
	if key < "a" {
		digits = "-" + complement(digits)
	}
	n, err := strconv.ParseInt(digits, 10, 64)
	if err != nil || Int(n) != key {
		return 0, malformed("Int", key)
	}
	return n, nil
}

func complement(digits string) string {
	return strings.Map(func(digit rune) rune { return '9' - (digit - '0') }, digits)
}

const timeLayout = "2006-01-02T15:04:05.000000000Z"

var (
	earliest = time.Date(0, time.January, 1, 0, 0, 0, 0, time.UTC)
	latest   = time.Date(9999, time.December, 31, 23, 59, 59, 999_999_999, time.UTC)
)

// Time encodes t in UTC with all nine decimals, as in
// "2026-03-14T09:26:53.000000000Z", so that a prefix selects a year, a day or an
// hour. A time outside the years 0 to 9999 counts as the nearest one inside.
func Time(t time.Time) string {
	switch {
	case t.Before(earliest):
		t = earliest
	case t.After(latest):
		t = latest
	}
	return t.UTC().Format(timeLayout)
}

// ParseTime undoes [Time].
func ParseTime(key string) (time.Time, error) {
	t, err := time.Parse(timeLayout, key)
	if err != nil || Time(t) != key {
		return time.Time{}, malformed("Time", key)
	}
	return t, nil
}

func malformed(encoder, key string) error {
	return fmt.Errorf("%q is not a key that keys.%s makes", key, encoder)
}
