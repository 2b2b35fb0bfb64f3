package greet

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Why a peer that was reached is of no use. Any other error of Ask means
// that it was not reached.
var (
	// ErrNotSkipgraph means that the peer runs no node, or none yet.
	ErrNotSkipgraph = errors.New("it is not a skipgraph peer, or has not started its node yet")
	// ErrExcluded means that the other peer turns this one away.
	ErrExcluded = errors.New("this peer is excluded by it; ask its operator to allow this peer's ID")
	// ErrPrivate means that the other peer is in a private network, and has seen no pass of this one.
	ErrPrivate = errors.New("its network is private; join with a ticket, which `skipgraph invite` prints on an admin's machine")
	// ErrNotAllowed means that this peer turns the other one away.
	ErrNotAllowed = errors.New("it is excluded by this peer's filter, or banned for misbehaving")
	// ErrSelf means that the address is this peer's own.
	ErrSelf = errors.New("that is this peer's own ID; give the address of another member")
)

// NetworkError means that the peer serves only other networks.
type NetworkError struct {
	Ours   string
	Theirs []string
}

func (e *NetworkError) Error() string {
	theirs := make([]string, len(e.Theirs))
	for i, name := range e.Theirs {
		theirs[i] = strconv.Quote(name)
	}
	return fmt.Sprintf("it is in network %s, and this peer is in network %q; use the same network name on both", strings.Join(theirs, " and "), e.Ours)
}

// SettingsError means that the peer runs the same network with other settings.
type SettingsError struct{ Ours, Theirs wire.Settings }

func (e *SettingsError) Error() string {
	var differences []string
	compare := func(setting, theirs, ours string) {
		if theirs != ours {
			differences = append(differences, fmt.Sprintf("%s is %s there and %s here", setting, theirs, ours))
		}
	}
	compare("access", e.Theirs.Access(), e.Ours.Access())
	compare("placement", e.Theirs.DescribePlacement(), e.Ours.DescribePlacement())
	compare("the alphabet", strconv.Itoa(e.Theirs.Alphabet), strconv.Itoa(e.Ours.Alphabet))
	compare("the number of successors", strconv.Itoa(e.Theirs.Successors), strconv.Itoa(e.Ours.Successors))
	compare("names-under-publisher", strconv.FormatBool(e.Theirs.NamesUnderPublisher), strconv.FormatBool(e.Ours.NamesUnderPublisher))
	return fmt.Sprintf("it runs network %q with other settings: %s", e.Ours.Network, strings.Join(differences, ", "))
}

// ListsError means that one of two members would let in peers that the other keeps out.
type ListsError struct{ Ours, Theirs wire.Lists }

func (e *ListsError) Error() string {
	if lacking := e.Theirs.Without(e.Ours); lacking != (wire.Lists{}) {
		return fmt.Sprintf("it has %s, and refuses a host that would let in those whom it keeps out; give this peer %s too, or --client", lacking, lacking)
	}
	lacking := e.Ours.Without(e.Theirs)
	return fmt.Sprintf("it lacks %s, and would let in those whom this peer keeps out; give every member %s, or none", lacking, lacking)
}

// VersionError means that the peer speaks only another version of the protocol.
type VersionError struct{ Theirs string }

func (e *VersionError) Error() string {
	older := "that"
	if slices.Compare(numbersOf(protocol.Version), numbersOf(e.Theirs)) < 0 {
		older = "this"
	}
	return fmt.Sprintf("it speaks protocol version %s, and this peer speaks %s; upgrade %s peer", e.Theirs, protocol.Version, older)
}

func numbersOf(version string) (numbers []int) {
	for part := range strings.SplitSeq(version, ".") {
		n, _ := strconv.Atoi(part) // versionedID lets only digits through
		numbers = append(numbers, n)
	}
	return numbers
}
