package bootstrap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"

	"github.com/skipgraph/skipgraph/internal/streams"
	"github.com/skipgraph/skipgraph/internal/timing"
	"github.com/skipgraph/skipgraph/overlay"
)

const (
	askTimeout  = 10 * time.Second
	joinTimeout = time.Minute

	// slowAnswer is how long a contact may take before its key is checked.
	slowAnswer = time.Second
)

// The pauses between tries of a contact: short while this peer is alone, and
// longer once it is in a network.
var (
	eagerRetry = timing.Backoff{First: 100 * time.Millisecond, Max: 2 * time.Second}
	lazyRetry  = timing.Backoff{First: eagerRetry.First, Max: time.Minute}
)

// pursue tries a peer in Join until the node has joined it. It goes on after
// another has let the node in, because the two may be in separate graphs.
func (s *seeker) pursue(contact peer.AddrInfo) {
	s.host.Peerstore().AddAddrs(contact.ID, contact.Addrs, peerstore.PermanentAddrTTL)
	tried := sync.OnceFunc(s.tried)
	defer tried()
	topic := contact.ID.String()
	defer s.waits.set(topic, "")

	for failures := 0; ; failures++ {
		err := s.contact(contact)
		if err == nil || s.tasks.ctx.Err() != nil {
			return
		}
		refusal := s.asRefusal(contact, err)
		s.noteRefusal(contact.ID, refusal)
		tried()

		retry := eagerRetry
		switch {
		case !s.alone():
			retry = lazyRetry
			s.waits.set(topic, "")
		case refusal != nil && (!s.looked.happened() || s.refusal() != nil):
			s.waits.set(topic, "") // it may be final, and is then told as an error
		case refusal != nil:
			s.waits.set(topic, fmt.Sprintf("waiting to be let in: %v", refusal))
		default:
			s.waits.set(topic, fmt.Sprintf("waiting for the member %s at %s (%s)", contact.ID, contact.Addrs[0], brief(err)))
		}
		if !s.waits.pause(s.tasks.ctx, topic, retry.After(failures), s.alone) {
			return
		}
	}
}

func (s *seeker) contact(info peer.AddrInfo) error {
	served, err := s.askContact(info)
	if err != nil {
		return err
	}
	var theirs overlay.Settings
	switch i := slices.IndexFunc(served, s.isWanted); {
	case s.Network == "" && len(served) > 1 && !s.resumed:
		return fmt.Errorf("%w; choose one with --network: %s serves %q", errSeveralNetworks, info.ID, namesOf(served))
	case i >= 0:
		theirs = served[i]
	}
	if err := s.offer(s.insist(theirs)); err != nil {
		return err
	}
	return s.enter(info, func() bool { return true })
}

var errSeveralNetworks = errors.New("there are several networks to join")

func (s *seeker) isWanted(settings overlay.Settings) bool {
	return s.Network == "" || settings.Network == s.Network
}

func namesOf(served []overlay.Settings) (names []string) {
	for _, settings := range served {
		names = append(names, settings.Network)
	}
	return names
}

// ask connects to a peer, and returns the networks that it serves.
func (s *seeker) ask(ctx context.Context, info peer.AddrInfo) ([]overlay.Settings, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	return overlay.Networks(ctx, s.host, info)
}

// askContact is ask, and puts a broken or hanging handshake down to the
// pre-shared key if that is to blame.
func (s *seeker) askContact(info peer.AddrInfo) ([]overlay.Settings, error) {
	if s.Host != nil { // whose key is not known here
		return s.ask(s.tasks.ctx, info)
	}
	ctx, cancel := context.WithTimeout(s.tasks.ctx, askTimeout)
	defer cancel()
	check := sync.OnceValue(func() error { return checkKey(ctx, info, s.PSK) })
	slow := time.AfterFunc(slowAnswer, func() {
		if check() != nil {
			cancel()
		}
	})
	served, err := s.ask(ctx, info)
	if wasSlow := !slow.Stop(); err != nil && (wasSlow || isBrokenHandshake(err)) {
		err = cmp.Or(check(), err)
	}
	return served, err
}

// asRefusal returns nil for an error that trying again may cure.
func (s *seeker) asRefusal(contact peer.AddrInfo, err error) error {
	if mismatch, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok {
		return fmt.Errorf("wrong peer ID: %s belongs to %s, not to %s; `skipgraph status` there prints its address",
			contact.Addrs[0], mismatch.Actual, contact.ID)
	}
	if differ, ok := errors.AsType[*streams.SettingsError](err); ok {
		if flags := s.flagsAgainst(differ.Theirs); len(flags) > 0 {
			return fmt.Errorf("peer %s: %w; drop %s, and the network's settings are taken", contact.ID, differ, strings.Join(flags, " and "))
		}
	}
	if errors.Is(err, errWrongKey) || errors.Is(err, errNoKey) || errors.Is(err, errSeveralNetworks) || isMismatch(err) {
		return err
	}
	return nil
}

func (s *seeker) noteRefusal(id peer.ID, refusal error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.refusals[id] = refusal; refusal == nil {
		delete(s.refusals, id)
	}
	if len(s.refusals) == len(s.contacts) {
		s.refused.open()
	}
}

// isMismatch reports whether a peer has answered, and cannot be joined.
func isMismatch(err error) bool {
	_, network := errors.AsType[*streams.NetworkError](err)
	_, settings := errors.AsType[*streams.SettingsError](err)
	_, version := errors.AsType[*streams.VersionError](err)
	return network || settings || version || errors.Is(err, streams.ErrExcluded) || errors.Is(err, streams.ErrNotAllowed)
}

// isBrokenHandshake reports whether a connection was made, and then could not be
// secured. libp2p has no type for that.
func isBrokenHandshake(err error) bool {
	return strings.Contains(err.Error(), "failed to negotiate security protocol")
}

// brief puts a failed dial in a few words that stay the same from try to try.
func brief(err error) string {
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
	case errors.Is(err, streams.ErrNotSkipgraph):
		return streams.ErrNotSkipgraph.Error()
	case isBrokenHandshake(err):
		return "the handshake fails: is the port right, and the pre-shared key?"
	case isDial, errors.Is(err, context.DeadlineExceeded):
		return "no answer"
	}
	line, _, _ := strings.Cut(err.Error(), "\n")
	return line
}
