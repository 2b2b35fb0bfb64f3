package bootstrap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/sec"

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/node/greet"
	"github.com/skipgraph/skipgraph/internal/node/p2phost"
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
	defer j.waits.Set(topic, "")

	for failures := 0; ; failures++ {
		err := j.contact(contact)
		if err == nil || j.tasks.Ctx.Err() != nil {
			return
		}
		refusal := asRefusal(contact, err)
		// A ticket's addresses may be stale, while a discovery still leads to its network.
		if j.noteDismissal(err); j.decider.entry.ticket == nil || !j.plan.discovers() {
			j.noteRefusal(contact.ID, refusal)
		}
		tried()

		retry := eagerRetry
		switch {
		case !j.Alone():
			retry = lazyRetry
			j.waits.Set(topic, "")
		case refusal != nil && (!j.looked.Happened() || j.refusal() != nil):
			j.waits.Set(topic, "") // if every contact refuses, Open or WaitReady returns the error
		case refusal != nil:
			j.waits.Set(topic, fmt.Sprintf("waiting to be let in: %v", refusal))
		default:
			j.waits.Set(topic, fmt.Sprintf("waiting for the member %s at %s (%s)", contact.ID, contact.Addrs[0], greet.Brief(err)))
		}
		if !j.waits.Pause(j.tasks.Ctx, topic, retry.After(failures), j.Alone) {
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
		return fmt.Errorf("peer %s: %w", info.ID, &greet.NetworkError{Ours: network, Theirs: namesOf(served)})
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
	if j.decider.entry.id != "" {
		return j.askPrivately(ctx, info)
	}
	return overlay.Networks(ctx, j.host, info)
}

// askContact is ask. If the handshake breaks or hangs, it also checks whether the
// two peers have different pre-shared keys.
func (j *joiner) askContact(info peer.AddrInfo) ([]overlay.Settings, error) {
	if j.plan.Host != nil { // the key of the application's host is unknown
		return j.ask(j.tasks.Ctx, info)
	}
	ctx, cancel := context.WithTimeout(j.tasks.Ctx, askTimeout)
	defer cancel()
	check := sync.OnceValue(func() error { return p2phost.CheckKey(ctx, info, j.plan.PSK) })
	slow := time.AfterFunc(slowAnswer, func() {
		if check() != nil {
			cancel()
		}
	})
	served, err := j.ask(ctx, info)
	if wasSlow := !slow.Stop(); err != nil && (wasSlow || greet.IsBrokenHandshake(err)) {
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
	if errors.Is(err, p2phost.ErrWrongKey) || errors.Is(err, p2phost.ErrNoKey) || errors.Is(err, errSeveralNetworks) || errors.Is(err, overlay.ErrTicket) || isDismissal(err) || greet.IsMismatch(err) {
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
	if len(j.refusals) < len(j.decider.contacts) || j.refused.Happened() {
		return
	}
	var errs []error
	for _, contact := range j.decider.contacts {
		errs = append(errs, j.refusals[contact.ID])
	}
	if j.verdict = errors.Join(errs...); !slices.ContainsFunc(errs, mayRelent) {
		j.verdict = wrongConfig{j.verdict}
	}
	j.refused.Open()
}
