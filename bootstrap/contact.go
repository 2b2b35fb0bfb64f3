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

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/node/streams"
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

// joinContact tries a peer in Join until the node has joined it. It goes on even
// if the node has joined another, because the two may be in separate graphs.
func (j *joiner) joinContact(contact peer.AddrInfo) {
	j.host.Peerstore().AddAddrs(contact.ID, contact.Addrs, peerstore.PermanentAddrTTL)
	tried := sync.OnceFunc(j.tried)
	defer tried()
	topic := contact.ID.String()
	defer j.waits.set(topic, "")

	for failures := 0; ; failures++ {
		err := j.contact(contact)
		if err == nil || j.tasks.ctx.Err() != nil {
			return
		}
		refusal := asRefusal(contact, err)
		j.noteRefusal(contact.ID, refusal)
		tried()

		retry := eagerRetry
		switch {
		case !j.alone():
			retry = lazyRetry
			j.waits.set(topic, "")
		case refusal != nil && (!j.looked.happened() || j.refusal() != nil):
			j.waits.set(topic, "") // if every contact refuses, Open or WaitReady returns the error
		case refusal != nil:
			j.waits.set(topic, fmt.Sprintf("waiting to be let in: %v", refusal))
		default:
			j.waits.set(topic, fmt.Sprintf("waiting for the member %s at %s (%s)", contact.ID, contact.Addrs[0], brief(err)))
		}
		if !j.waits.pause(j.tasks.ctx, topic, retry.After(failures), j.alone) {
			return
		}
	}
}

func (j *joiner) contact(info peer.AddrInfo) error {
	served, err := j.askContact(info)
	if err != nil {
		return err
	}
	network := j.decider.network
	i := slices.Index(namesOf(served), cmp.Or(network, served[0].Network))
	switch {
	case network == "" && len(served) > 1:
		return fmt.Errorf("%w; choose one with --network: %s serves %q", errSeveralNetworks, info.ID, namesOf(served))
	case i < 0:
		return fmt.Errorf("peer %s: %w", info.ID, &streams.NetworkError{Ours: network, Theirs: namesOf(served)})
	}
	if err := j.offer(info.ID, served[i], true); err != nil {
		return err
	}
	return j.enter(info, func() bool { return true })
}

var errSeveralNetworks = errors.New("there are several networks to join")

func namesOf(served []overlay.Settings) (names []string) {
	for _, settings := range served {
		names = append(names, settings.Network)
	}
	return names
}

// ask connects to a peer, and returns the networks that it serves.
func (j *joiner) ask(ctx context.Context, info peer.AddrInfo) ([]overlay.Settings, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	return overlay.Networks(ctx, j.host, info)
}

// askContact is ask. If the handshake breaks or hangs, it also checks whether the
// two peers have different pre-shared keys.
func (j *joiner) askContact(info peer.AddrInfo) ([]overlay.Settings, error) {
	if j.plan.Host != nil { // the key of the application's host is unknown
		return j.ask(j.tasks.ctx, info)
	}
	ctx, cancel := context.WithTimeout(j.tasks.ctx, askTimeout)
	defer cancel()
	check := sync.OnceValue(func() error { return checkKey(ctx, info, j.plan.PSK) })
	slow := time.AfterFunc(slowAnswer, func() {
		if check() != nil {
			cancel()
		}
	})
	served, err := j.ask(ctx, info)
	if wasSlow := !slow.Stop(); err != nil && (wasSlow || isBrokenHandshake(err)) {
		err = cmp.Or(check(), err)
	}
	return served, err
}

// asRefusal returns nil for an error that trying again may cure.
func asRefusal(contact peer.AddrInfo, err error) error {
	if mismatch, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok {
		return fmt.Errorf("wrong peer ID: %s belongs to %s, not to %s; `skipgraph status` there prints its address",
			contact.Addrs[0], mismatch.Actual, contact.ID)
	}
	if errors.Is(err, errWrongKey) || errors.Is(err, errNoKey) || errors.Is(err, errSeveralNetworks) || isMismatch(err) {
		return err
	}
	return nil
}

func (j *joiner) noteRefusal(id peer.ID, refusal error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.refusals[id] = refusal; refusal == nil {
		delete(j.refusals, id)
	}
	if len(j.refusals) < len(j.decider.contacts) || j.refused.happened() {
		return
	}
	var errs []error
	for _, contact := range j.decider.contacts {
		errs = append(errs, j.refusals[contact.ID])
	}
	if j.verdict = errors.Join(errs...); !slices.ContainsFunc(errs, mayRelent) {
		j.verdict = wrongConfig{j.verdict}
	}
	j.refused.open()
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
