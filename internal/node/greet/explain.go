package greet

import (
	"context"
	"errors"
	"strings"
	"syscall"

	"github.com/libp2p/go-libp2p/p2p/net/swarm"
)

// IsMismatch reports whether a peer has answered, and cannot be joined.
func IsMismatch(err error) bool {
	_, network := errors.AsType[*NetworkError](err)
	_, settings := errors.AsType[*SettingsError](err)
	_, version := errors.AsType[*VersionError](err)
	_, lists := errors.AsType[*ListsError](err)
	return network || lists || settings || version || errors.Is(err, ErrExcluded) || errors.Is(err, ErrPrivate) || errors.Is(err, ErrNotAllowed)
}

// IsBrokenHandshake reports whether a connection was made, and then could not be
// secured. libp2p has no type for that.
func IsBrokenHandshake(err error) bool {
	return strings.Contains(err.Error(), "failed to negotiate security protocol")
}

// Brief puts a failed dial in a few words that stay the same from try to try.
func Brief(err error) string {
	_, isDial := errors.AsType[*swarm.DialError](err)
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return "connection refused"
	case errors.Is(err, syscall.ENETUNREACH), errors.Is(err, syscall.EHOSTUNREACH):
		return "no route to it"
	case errors.Is(err, swarm.ErrNoTransport):
		return "no transport for that address"
	case errors.Is(err, swarm.ErrNoGoodAddresses), errors.Is(err, swarm.ErrNoAddresses):
		return "the address does not resolve"
	case errors.Is(err, ErrNotSkipgraph):
		return ErrNotSkipgraph.Error()
	case IsBrokenHandshake(err):
		return "the handshake fails: is the port right, and the pre-shared key?"
	case isDial, errors.Is(err, context.DeadlineExceeded):
		return "no answer"
	}
	line, _, _ := strings.Cut(err.Error(), "\n")
	return line
}
