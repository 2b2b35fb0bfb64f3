package main

import (
	"os"
	"runtime"
)

// heapFloor is added to what Go's collector takes for live. A daemon keeps its records in
// Pebble, outside the heap, so the collector would otherwise run after every few megabytes.
const heapFloor = 24 << 20

// collectSeldom holds until release is called, unless the operator has tuned the collector. The
// floor itself is never touched, so only the garbage that it allows takes memory.
func collectSeldom() (release func()) {
	var floor []byte
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		floor = make([]byte, heapFloor)
	}
	return func() { runtime.KeepAlive(floor) }
}
