package keys

import (
	"fmt"
	"math"
	"strings"
)

const (
	geohashDigits = "0123456789bcdefghjkmnpqrstuvwxyz"
	geohashLength = 12
	// axisBits is the bits of each coordinate: five a digit, shared by the two.
	axisBits = geohashLength * 5 / 2
)

// Position encodes a place on Earth, in degrees, as a geohash of 12 characters,
// which is exact to a few centimetres.
//
// Each prefix selects a rectangle, and every place in any rectangle sorts between
// its south-west and north-east corners. Places that sort next to each other are
// usually close, but two close places may lie either side of a long jump.
func Position(latitude, longitude float64) (string, error) {
	if !(math.Abs(latitude) <= 90 && math.Abs(longitude) <= 180) {
		return "", fmt.Errorf("%v, %v is no position: latitude runs from -90 to 90, and longitude from -180 to 180", latitude, longitude)
	}
	row, column := step(latitude, 90), step(longitude, 180)
	var woven uint64
	for bit := axisBits - 1; bit >= 0; bit-- {
		woven = woven<<2 | column>>bit&1<<1 | row>>bit&1
	}
	key := make([]byte, geohashLength)
	for i := range key {
		key[i] = geohashDigits[woven>>(5*(geohashLength-1-i))&31]
	}
	return string(key), nil
}

// ParsePosition undoes [Position], and returns the centre of the key's rectangle.
func ParsePosition(key string) (latitude, longitude float64, err error) {
	if len(key) != geohashLength || strings.Trim(key, geohashDigits) != "" {
		return 0, 0, malformed("Position", key)
	}
	var woven, row, column uint64
	for i := range len(key) {
		woven = woven<<5 | uint64(strings.IndexByte(geohashDigits, key[i]))
	}
	for bit := axisBits - 1; bit >= 0; bit-- {
		column = column<<1 | woven>>(2*bit+1)&1
		row = row<<1 | woven>>(2*bit)&1
	}
	return centre(row, 90), centre(column, 180), nil
}

// step says into which of the equal steps from -limit to limit an angle falls.
func step(angle, limit float64) uint64 {
	return min(uint64((angle+limit)/(2*limit)*(1<<axisBits)), 1<<axisBits-1)
}

func centre(step uint64, limit float64) float64 {
	return (float64(step)+0.5)/(1<<axisBits)*2*limit - limit
}
