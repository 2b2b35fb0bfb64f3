//go:build unix

package bench

import (
	"syscall"
	"time"
)

// cpuTime is what this process has used, in the kernel and outside it.
func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // It fails only for bad arguments.
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
