//go:build !unix

package bench

import "time"

// cpuTime is not measured on this system, and is left out of the tables.
func cpuTime() time.Duration { return 0 }
