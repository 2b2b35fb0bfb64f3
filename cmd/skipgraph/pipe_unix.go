//go:build unix

package main

import (
	"os"

	"golang.org/x/sys/unix"
)

// pollNow returns the events that a pipe has at this moment, or none if it cannot tell.
func pollNow(pipe *os.File, wanted int16) (events int16) {
	if raw, err := pipe.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			fds := []unix.PollFd{{Fd: int32(fd), Events: wanted}}
			_, _ = unix.Poll(fds, 0)
			events = fds[0].Revents
		})
	}
	return events
}

func hasNoReader(pipe *os.File) bool {
	return pollNow(pipe, unix.POLLOUT)&(unix.POLLERR|unix.POLLHUP) != 0
}

func isDrained(pipe *os.File) bool { return pollNow(pipe, unix.POLLIN) == unix.POLLHUP }
