package bootstrap

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/discovery"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/streams"
	"github.com/skipgraph/skipgraph/internal/timing"
)

// Rendezvous is the name under which a network's members advertise themselves.
func Rendezvous(network string) string { return "/skipgraph/" + network }

const (
	roundTimeout = 2 * time.Minute
	// readvertise makes up for a discovery that has lost the advertisement.
	readvertise = 10 * time.Minute

	// These bound what dead entries and strangers can cost.
	maxCandidates = 100 // in a round
	maxVisits     = 16  // at once
	longestIgnore = 30 * time.Minute
)

var (
	// searchPause separates the rounds of a discovery.
	searchPause = timing.Backoff{First: 500 * time.Millisecond, Max: time.Minute}
	// searchRetry replaces it after a round has failed, and while a client is alone.
	searchRetry = timing.Backoff{First: searchPause.First, Max: 10 * time.Second}
	// candidateRetry separates the dials of a candidate that could not be joined.
	candidateRetry = timing.Backoff{First: searchPause.First, Max: longestIgnore}
)

// source is one way to find members.
type source struct {
	discovery.Discovery
	place string // completes "looking for members"
	// trust is set if the source may lead into private address ranges.
	trust func([]ma.Multiaddr)
}

// explorer is the task of one source. It advertises this peer, and tries to join
// each member that it finds.
type explorer struct {
	source
	joiner  candidateJoiner
	ctx     context.Context
	host    host.Host
	waits   *waits
	client  bool
	network string

	advertised []ma.Multiaddr
	renewAt    time.Time

	mu     sync.Mutex
	visits map[peer.ID]visit
	// mismatch is why the last member found had to be passed over.
	mismatch error
}

// visit says when a candidate is worth dialling again.
type visit struct {
	failures int
	next     time.Time
}

// failed returns the state after one more failure.
func (v visit) failed(b timing.Backoff) visit {
	return visit{v.failures + 1, time.Now().Add(b.After(v.failures))}
}

// candidateJoiner is what an explorer needs of the seeker.
type candidateJoiner interface {
	joinCandidate(info peer.AddrInfo, network string) error
	hasNode() bool
	alone() bool
}

// explore searches a source once for Open, and then for as long as the peer lives.
func (s *seeker) explore(src source) {
	e := &explorer{
		source: src, joiner: s, ctx: s.tasks.ctx, host: s.host, waits: s.waits,
		client: s.Client, network: s.Network, visits: map[peer.ID]visit{},
	}
	if e.network != "" {
		e.report(e.search())
	}
	s.tried()
	if !s.Client || e.network == "" {
		// A peer must not advertise before it has a node to answer with.
		if s.waitOpened() != nil {
			return
		}
		e.network = s.node.Status().Network
	}
	e.run()
}

// run goes on after the peer has joined, so that groups which were founded apart merge.
func (e *explorer) run() {
	for round := 0; ; round++ {
		err := errors.Join(e.advertise(), e.search())
		e.report(err)
		pause := searchPause
		if err != nil || e.client && e.joiner.alone() {
			round, pause = min(round, 4), searchRetry
		}
		if !e.rest(pause.After(round)) {
			return
		}
	}
}

// rest pauses, but not past a change of this peer's addresses.
func (e *explorer) rest(d time.Duration) bool {
	addrs := e.host.Addrs()
	for ; d > 0 && sameAddrs(addrs, e.host.Addrs()); d -= time.Second {
		if !e.waits.pause(e.ctx, e.place, min(d, time.Second), e.joiner.alone) {
			return false
		}
	}
	return true
}

func sameAddrs(a, b []ma.Multiaddr) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(addr ma.Multiaddr) bool { return !ma.Contains(b, addr) })
}

func (e *explorer) report(err error) {
	if e.ctx.Err() != nil {
		return
	}
	phrase := fmt.Sprintf("looking for members of %q %s", e.network, e.place)
	switch {
	case !e.joiner.alone():
		phrase = ""
	case err != nil:
		phrase += fmt.Sprintf(" (%s)", brief(err))
	case e.mismatch != nil:
		phrase += fmt.Sprintf(" (%v)", e.mismatch)
	}
	e.waits.set(e.place, phrase)
}

func (e *explorer) advertise() error {
	addrs := e.host.Addrs()
	if e.client || time.Now().Before(e.renewAt) && sameAddrs(addrs, e.advertised) {
		return nil
	}
	ctx, cancel := context.WithTimeout(e.ctx, roundTimeout)
	defer cancel()
	ttl, err := e.Advertise(ctx, Rendezvous(e.network))
	if err == nil {
		e.advertised, e.renewAt = addrs, time.Now().Add(min(ttl/2, readvertise))
	}
	return err
}

// search visits each candidate as the source yields it.
func (e *explorer) search() error {
	ctx, cancel := context.WithTimeout(e.ctx, roundTimeout)
	defer cancel()
	found, err := e.FindPeers(ctx, Rendezvous(e.network), discovery.Limit(maxCandidates))
	if err != nil {
		e.renewAt = time.Time{} // when it is back, it may have forgotten this peer
		return err
	}
	e.forgetOldVisits()
	var visitors sync.WaitGroup
	defer visitors.Wait()
	slots := make(chan struct{}, maxVisits)
	for range maxCandidates {
		select {
		case info, more := <-found:
			if !more {
				return nil
			}
			if e.due(info.ID) {
				slots <- struct{}{}
				visitors.Go(func() {
					e.record(info.ID, e.visit(info))
					<-slots
				})
			}
		case <-ctx.Done():
			return nil
		}
	}
	return nil
}

func (e *explorer) due(id peer.ID) bool {
	if id == e.host.ID() || e.client && !e.joiner.alone() {
		return false
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	v := e.visits[id]
	if time.Now().Before(v.next) {
		return false
	}
	e.visits[id] = visit{v.failures, time.Now().Add(roundTimeout)} // a source may repeat itself
	return true
}

func (e *explorer) visit(info peer.AddrInfo) error {
	if e.trust != nil {
		e.trust(info.Addrs)
	}
	return e.joiner.joinCandidate(info, e.network)
}

func (e *explorer) record(id peer.ID, err error) {
	log.Debugw("visited a candidate", "peer", id, "err", err)
	e.mu.Lock()
	defer e.mu.Unlock()
	switch {
	case err == nil && e.client:
		delete(e.visits, id)
	case err == nil: // from here on, the graph's own repair keeps the two together
		e.visits[id] = visit{next: time.Now().Add(longestIgnore)}
	case !e.joiner.hasNode() && !e.client: // to be tried again as soon as there is a node
		delete(e.visits, id)
	default:
		e.visits[id] = e.visits[id].failed(candidateRetry)
	}
	if isMismatch(err) {
		e.mismatch = err
		log.Warnw("passing over a member that does not fit", "err", err)
	}
}

func (e *explorer) forgetOldVisits() {
	e.mu.Lock()
	defer e.mu.Unlock()
	maps.DeleteFunc(e.visits, func(_ peer.ID, v visit) bool { return time.Since(v.next) > longestIgnore })
}

var errStranger = errors.New("it advertises the name, but does not serve that network")

// joinCandidate joins a peer that a discovery has found, if it serves the network.
func (s *seeker) joinCandidate(info peer.AddrInfo, network string) error {
	served, err := s.ask(s.tasks.ctx, info)
	if err != nil {
		return err
	}
	i := slices.Index(namesOf(served), network)
	if i < 0 {
		return errStranger
	}
	// Anybody can advertise, so a misfit must not get to choose the settings.
	theirs := served[i]
	if ours := s.insist(theirs); ours != theirs {
		return fmt.Errorf("peer %s: %w", info.ID, &streams.SettingsError{Ours: streams.Settings(ours), Theirs: streams.Settings(theirs)})
	}
	if err := s.offer(theirs); err != nil {
		return err
	}
	return s.enter(info, func() bool { return s.alone() || !slices.Contains(s.node.Status().Known, info.ID) })
}
