package streams

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Greeting is a network as one of its peers presents it.
type Greeting = wire.Greeting

// Why a peer that was reached is of no use. Any other error of Greet or Ask means
// that it was not reached.
var (
	// ErrNotSkipgraph means that the peer runs no node, or none yet.
	ErrNotSkipgraph = errors.New("it is not a skipgraph peer, or has not started its node yet")
	// ErrExcluded means that the other peer turns this one away.
	ErrExcluded = errors.New("this peer is excluded by it; ask its operator to allow this peer's ID")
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
type SettingsError struct{ Ours, Theirs Settings }

func (e *SettingsError) Error() string {
	var differences []string
	compare := func(setting, theirs, ours string) {
		if theirs != ours {
			differences = append(differences, fmt.Sprintf("%s is %s there and %s here", setting, theirs, ours))
		}
	}
	compare("placement", e.Theirs.DescribePlacement(), e.Ours.DescribePlacement())
	if e.Theirs.BucketSize > 0 && e.Ours.BucketSize > 0 {
		compare("the bucket size", strconv.Itoa(e.Theirs.BucketSize), strconv.Itoa(e.Ours.BucketSize))
	}
	compare("the alphabet", strconv.Itoa(e.Theirs.Alphabet), strconv.Itoa(e.Ours.Alphabet))
	compare("the number of successors", strconv.Itoa(e.Theirs.Successors), strconv.Itoa(e.Ours.Successors))
	compare("names-under-publisher", strconv.FormatBool(e.Theirs.NamesUnderPublisher), strconv.FormatBool(e.Ours.NamesUnderPublisher))
	return fmt.Sprintf("it runs network %q with other settings: %s", e.Ours.Network, strings.Join(differences, ", "))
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

// Greet connects to a peer, whatever dials have failed before, and checks that it
// is in this network with these settings. With a SettingsError it also returns
// the peer's greeting.
func (t *Transport) Greet(ctx context.Context, info peer.AddrInfo) (Greeting, error) {
	greeting, err := t.greet(ctx, info)
	if err != nil {
		err = fmt.Errorf("peer %s: %w", info.ID, err)
	}
	return greeting, err
}

func (t *Transport) greet(ctx context.Context, info peer.AddrInfo) (Greeting, error) {
	p := peerOf(info.ID)
	if info.ID != t.host.ID() && !t.Allowed(p) {
		return Greeting{}, ErrNotAllowed
	}
	r := t.pool.use(p)
	if r == nil {
		return Greeting{}, t.pool.ctx.Err()
	}
	defer t.pool.done(r)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.pool.ctx, cancel)()

	t.directory.recall(t.host, p)
	w, err := hello(ctx, t.host, info)
	if conn := bestConn(t.host, info.ID); conn != nil && errors.Is(err, context.DeadlineExceeded) {
		t.dialer.closeIfDead(r, conn)
	}
	if err != nil {
		return Greeting{}, err
	}
	greeting, err := t.match(w)
	if err == nil {
		t.directory.update(p, func(c *contact) {
			c.member = !greeting.Client
			if len(info.Addrs) > 0 {
				c.given = slices.Clone(info.Addrs[:min(len(info.Addrs), maxAddrs)])
			}
		})
	}
	return greeting, err
}

func (t *Transport) match(w *wire.Welcome) (Greeting, error) {
	var others []string
	for _, greeting := range w.Networks {
		switch {
		case greeting.Settings == t.cfg.Settings:
			return greeting, nil
		case greeting.Network == t.cfg.Network:
			return greeting, &SettingsError{Ours: t.cfg.Settings, Theirs: greeting.Settings}
		}
		others = append(others, greeting.Network)
	}
	if slices.Contains(w.ExcludedFrom, sha256.Sum256([]byte(t.cfg.Network))) {
		return Greeting{}, ErrExcluded
	}
	return Greeting{}, &NetworkError{Ours: t.cfg.Network, Theirs: others}
}

// Ask returns the networks that a peer serves and that admit h: at least one.
func Ask(ctx context.Context, h host.Host, info peer.AddrInfo) ([]Settings, error) {
	w, err := hello(ctx, h, info)
	if err != nil {
		return nil, fmt.Errorf("peer %s: %w", info.ID, err)
	}
	networks := make([]Settings, len(w.Networks))
	for i, greeting := range w.Networks {
		networks[i] = greeting.Settings
	}
	return networks, nil
}

// hello returns a welcome that has at least one network.
func hello(ctx context.Context, h host.Host, info peer.AddrInfo) (*wire.Welcome, error) {
	if info.ID == h.ID() {
		return nil, ErrSelf
	}
	dialCtx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	clearBackoff(h, info.ID)
	if err := h.Connect(allowRelays(dialCtx), info); err != nil {
		return nil, err
	}
	conn := bestConn(h, info.ID)
	if conn == nil {
		return nil, errors.New("it closed the connection")
	}
	reply, err := sayHello(ctx, conn, &wire.Hello{})
	w, welcomed := reply.(*wire.Welcome)
	switch {
	case errors.Is(err, multistream.ErrNotSupported[libp2p.ID]{}):
		return nil, whyNoHello(h, info.ID)
	case err != nil:
		return nil, err
	case !welcomed || len(w.Networks)+len(w.ExcludedFrom) == 0:
		return nil, ErrNotSkipgraph
	case len(w.Networks) == 0:
		return nil, ErrExcluded
	}
	return w, nil
}

func sayHello(ctx context.Context, conn network.Conn, hello *wire.Hello) (wire.Message, error) {
	ctx, cancel := context.WithTimeout(ctx, timing.Request)
	defer cancel()
	s, err := openStream(ctx, conn, protocol.HelloID)
	if err != nil {
		return nil, err
	}
	defer s.abort()
	defer context.AfterFunc(ctx, s.abort)()
	// Hear the protocol accepted first. A peer that does not speak it would reset
	// the stream on seeing the request, and its refusal could be lost with that.
	var in received
	if _, err = s.negotiated.Read(nil); err == nil {
		in, err = s.exchange(hello, nil)
	}
	if err != nil && ctx.Err() != nil {
		err = fmt.Errorf("it did not answer: %w", ctx.Err())
	}
	return in.Message, err
}

var versionedID = regexp.MustCompile(`^/skipgraph/(\d{1,9}(?:\.\d{1,9}){0,2})(?:$|/hello$|/graph/)`)

// whyNoHello looks among the protocols that the peer announced for another version.
func whyNoHello(h host.Host, id peer.ID) error {
	announced, _ := h.Peerstore().GetProtocols(id)
	for _, name := range announced {
		if match := versionedID.FindStringSubmatch(string(name)); match != nil && match[1] != protocol.Version {
			return &VersionError{Theirs: match[1]}
		}
	}
	return ErrNotSkipgraph
}
