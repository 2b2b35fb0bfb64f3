package keys_test

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/mod/semver"
	"pgregory.net/rapid"

	"github.com/skipgraph/skipgraph/overlay/keys"
)

var printableWithoutSlash = regexp.MustCompile(`^[!-.0-~]+$`)

// holdsOrder checks what the package promises of every kind of key.
func holdsOrder[T any](t *testing.T, values *rapid.Generator[T], compare func(a, b T) int, encode func(T) string, parse func(string) (T, error)) {
	rapid.Check(t, func(t *rapid.T) {
		drawn := rapid.SliceOfN(values, 2, 20).Draw(t, "values")
		for _, a := range drawn {
			key := encode(a)
			if !printableWithoutSlash.MatchString(key) {
				t.Fatalf("%v has the key %q", a, key)
			}
			if back, err := parse(key); err != nil || compare(a, back) != 0 {
				t.Fatalf("%v came back from %q as %v, %v", a, key, back, err)
			}
			for _, b := range drawn {
				other, order := encode(b), compare(a, b)
				if order == 0 && key != other || order < 0 && key+"\xff" >= other {
					t.Fatalf("%v and %v compare as %d, unlike %q and %q", a, b, order, key, other)
				}
			}
		}
	})
}

func TestUintsSort(t *testing.T) {
	holdsOrder(t, rapid.Uint64(), cmp.Compare, keys.Uint, keys.ParseUint)
}

func TestIntsSort(t *testing.T) {
	holdsOrder(t, rapid.OneOf(rapid.Int64(), rapid.Just[int64](math.MinInt64)), cmp.Compare, keys.Int, keys.ParseInt)
}

func TestTimesSort(t *testing.T) {
	times := rapid.Custom(func(t *rapid.T) time.Time {
		zone := time.FixedZone("", 900*rapid.IntRange(-48, 56).Draw(t, "zone"))
		seconds := rapid.Int64Range(-62167219200, 253402300799).Draw(t, "seconds")
		return time.Unix(seconds, rapid.Int64Range(0, 999_999_999).Draw(t, "nanoseconds")).In(zone)
	})
	holdsOrder(t, times, time.Time.Compare, keys.Time, keys.ParseTime)
}

func TestTimesOutOfRangeKeepToTheEnds(t *testing.T) {
	var encoded []string
	for _, year := range []int{-400, 1, 9999, 12000} {
		encoded = append(encoded, keys.Time(time.Date(year, 6, 1, 0, 0, 0, 0, time.UTC)))
	}
	if !slices.IsSorted(encoded) {
		t.Errorf("out of order: %q", encoded)
	}
}

func TestVersionsSort(t *testing.T) {
	const identifier = `(0|[1-9][0-9]{0,2}|[01]?[-aA][-0a]{0,2})`
	versions := rapid.StringMatching(`v1\.[01]\.(0|9|10)(-` + identifier + `(\.` + identifier + `){0,2})?(\+b-1)?`)
	holdsOrder(t, versions, semver.Compare, func(v string) string {
		key, err := keys.Version(v)
		if err != nil {
			t.Error(err)
		}
		return key
	}, keys.ParseVersion)
}

func TestBadValuesAreRefused(t *testing.T) {
	for _, v := range []string{"", "v", "1.2.3.4", "01.2.3", "1.2.3-", "1.2.3-a..b", "vv1.0.0", "1.2.99999999999999999999"} {
		if key, err := keys.Version(v); err == nil {
			t.Errorf("version %q has the key %q", v, key)
		}
	}
	for _, p := range [][2]float64{{91, 0}, {0, -181}, {math.NaN(), 0}, {0, math.Inf(1)}} {
		if key, err := keys.Position(p[0], p[1]); err == nil {
			t.Errorf("position %v has the key %q", p, key)
		}
	}
}

func TestRectangleLiesBetweenItsCorners(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		latitudes := rapid.SliceOfN(rapid.Float64Range(-90, 90), 3, 3).Draw(t, "latitudes")
		longitudes := rapid.SliceOfN(rapid.Float64Range(-180, 180), 3, 3).Draw(t, "longitudes")
		slices.Sort(latitudes)
		slices.Sort(longitudes)
		var encoded []string
		for i := range 3 {
			key, err := keys.Position(latitudes[i], longitudes[i])
			if err != nil {
				t.Fatal(err)
			}
			latitude, longitude, err := keys.ParsePosition(key)
			if err != nil || math.Abs(latitude-latitudes[i]) > 2e-7 || math.Abs(longitude-longitudes[i]) > 2e-7 {
				t.Fatalf("%q came back as %v, %v, %v", key, latitude, longitude, err)
			}
			encoded = append(encoded, key)
		}
		if !slices.IsSorted(encoded) {
			t.Fatalf("south-west, inside and north-east are %q", encoded)
		}
	})
}

// FuzzParse checks that each parser accepts only what its encoder makes.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{"", "a7", "b07", "a+7", "Y57", "Z9", "a1.a2.a3.", "a1.a0.a0,rc+a1%", "va1.a2.a3.", "u4pruydqqvj8", "u4pruydaqvj8", "2026-03-14T09:26:53.000000000Z"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, key string) {
		var again []string
		if n, err := keys.ParseUint(key); err == nil {
			again = append(again, keys.Uint(n))
		}
		if n, err := keys.ParseInt(key); err == nil {
			again = append(again, keys.Int(n))
		}
		if at, err := keys.ParseTime(key); err == nil {
			again = append(again, keys.Time(at))
		}
		if v, err := keys.ParseVersion(key); err == nil {
			encoded, _ := keys.Version(v)
			again = append(again, encoded)
		}
		if latitude, longitude, err := keys.ParsePosition(key); err == nil {
			encoded, _ := keys.Position(latitude, longitude)
			again = append(again, encoded)
		}
		if slices.ContainsFunc(again, func(s string) bool { return s != key }) {
			t.Errorf("%q was accepted, but encodes as %q", key, again)
		}
	})
}

func ExampleInt() {
	fmt.Println(keys.Int(-42), keys.Int(-1), keys.Int(0), keys.Int(9), keys.Int(10))
	// Output: Y57 Z8 a0 a9 b10
}

func ExampleVersion() {
	var names []string
	for _, v := range []string{"1.10.0", "1.9.0", "1.10.0-rc.10", "1.10.0-rc.2"} {
		key, _ := keys.Version(v)
		names = append(names, "releases/"+key)
	}
	slices.Sort(names)
	for _, name := range names {
		v, _ := keys.ParseVersion(strings.TrimPrefix(name, "releases/"))
		fmt.Println(v, name)
	}
	// Output:
	// v1.9.0 releases/a1.a9.a0.
	// v1.10.0-rc.2 releases/a1.b10.a0,rc+a2%
	// v1.10.0-rc.10 releases/a1.b10.a0,rc+b10%
	// v1.10.0 releases/a1.b10.a0.
}

func ExamplePosition() {
	key, _ := keys.Position(57.64911, 10.40744)
	fmt.Println(key)
	// Output: u4pruydqqvj8
}
