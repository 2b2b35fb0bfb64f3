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

	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// Rendezvous is the name under which a network's members advertise themselves.
func Rendezvous(network string) string { return "/skipgraph/" + network }

const (
	roundTimeout = 2 * time.Minute
	// readvertise is the longest time between advertisements, in case a discovery
	// forgets one.
	readvertise = 10 * time.Minute

	// These bound what dead entries and strangers can cost.
	maxCandidates    = 100 // in a round
	maxParallelTries = 16
	longestIgnore    = 30 * time.Minute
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

// discoverer is the task of one source. It advertises this peer, and tries to join
// each member that it finds.
type discoverer struct {
	source
	joiner  candidateJoiner
	ctx     context.Context
	host    host.Host
	waits   *waits
	client  bool
	network string

	advertised []ma.Multiaddr
	renewAt    time.Time

	mu         sync.Mutex
	candidates map[peer.ID]retryState
	// mismatch is why the last member found could not be joined.
	mismatch error
}

// retryState says when a peer is worth another try.
type retryState struct {
	failures int
	next     time.Time
}

// failed returns the state after one more failure.
func (r retryState) failed(b timing.Backoff) retryState {
	return retryState{r.failures + 1, time.Now().Add(b.After(r.failures))}
}

// candidateJoiner is what a discoverer needs of the joiner.
type candidateJoiner interface {
	joinCandidate(info peer.AddrInfo, network string) error
	hasNode() bool
	alone() bool
}

// discover searches a source once for Open, and then for as long as the peer lives.
func (j *joiner) discover(src source) {
	d := &discoverer{
		source: src, joiner: j, ctx: j.tasks.ctx, host: j.host, waits: j.waits,
		client: j.plan.Client, network: j.decider.network, candidates: map[peer.ID]retryState{},
	}
	if d.network != "" {
		j.lookFirst(d)
	}
	j.tried()
	if !j.plan.Client || d.network == "" {
		// A peer must not advertise before it has a node to answer with.
		if j.waitOpened() != nil {
			return
		}
		d.network = j.node.Status().Network
	}
	d.run()
}

// lookFirst searches once. A search that fails says nothing of who is there, and a
// source that has just come back may not have heard from the members yet. So after a
// failure it goes on until a member answers, or the time for the first look is over.
func (j *joiner) lookFirst(d *discoverer) {
	err := d.search()
	d.report(err)
	if err == nil {
		return
	}
	for round := 0; ; round++ {
		select {
		case <-time.After(eagerRetry.After(round)):
			d.report(d.search())
		case <-j.looked.done:
			return
		case <-j.opened.done:
			return
		case <-d.ctx.Done():
			return
		}
	}
}

// run goes on after the peer has joined, so that groups which were founded apart merge.
func (d *discoverer) run() {
	for round := 0; ; round++ {
		err := errors.Join(d.advertise(), d.search())
		d.report(err)
		pause := searchPause
		if err != nil || d.client && d.joiner.alone() {
			round, pause = min(round, 4), searchRetry
		}
		if !d.rest(pause.After(round)) {
			return
		}
	}
}

// rest pauses between rounds. It ends early if this peer's addresses change, so
// that the new ones are advertised at once.
func (d *discoverer) rest(left time.Duration) bool {
	addrs := d.host.Addrs()
	for ; left > 0 && sameAddrs(addrs, d.host.Addrs()); left -= time.Second {
		if !d.waits.pause(d.ctx, d.place, min(left, time.Second), d.joiner.alone) {
			return false
		}
	}
	return true
}

func sameAddrs(a, b []ma.Multiaddr) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(addr ma.Multiaddr) bool { return !ma.Contains(b, addr) })
}

func (d *discoverer) report(err error) {
	if d.ctx.Err() != nil {
		return
	}
	phrase := fmt.Sprintf("looking for members of %q %s", d.network, d.place)
	switch {
	case !d.joiner.alone():
		phrase = ""
	case err != nil:
		phrase += fmt.Sprintf(" (%s)", brief(err))
	case d.mismatch != nil:
		phrase += fmt.Sprintf(" (%v)", d.mismatch)
	}
	d.waits.set(d.place, phrase)
}

func (d *discoverer) advertise() error {
	addrs := d.host.Addrs()
	if d.client || time.Now().Before(d.renewAt) && sameAddrs(addrs, d.advertised) {
		return nil
	}
	ctx, cancel := context.WithTimeout(d.ctx, roundTimeout)
	defer cancel()
	ttl, err := d.Advertise(ctx, Rendezvous(d.network))
	if err == nil {
		d.advertised, d.renewAt = addrs, time.Now().Add(min(ttl/2, readvertise))
	}
	return err
}

// search tries each candidate as the source yields it.
func (d *discoverer) search() error {
	ctx, cancel := context.WithTimeout(d.ctx, roundTimeout)
	defer cancel()
	found, err := d.FindPeers(ctx, Rendezvous(d.network), discovery.Limit(maxCandidates))
	if err != nil {
		d.renewAt = time.Time{} // when it is back, it may have forgotten this peer
		return err
	}
	d.forgetOldCandidates()
	var tries sync.WaitGroup
	defer tries.Wait()
	slots := make(chan struct{}, maxParallelTries)
	for range maxCandidates {
		select {
		case info, more := <-found:
			if !more {
				return nil
			}
			if d.due(info.ID) {
				slots <- struct{}{}
				tries.Go(func() {
					d.record(info.ID, d.try(info))
					<-slots
				})
			}
		case <-ctx.Done():
			return nil
		}
	}
	return nil
}

func (d *discoverer) due(id peer.ID) bool {
	if id == d.host.ID() || d.client && !d.joiner.alone() {
		return false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	r := d.candidates[id]
	if time.Now().Before(r.next) {
		return false
	}
	d.candidates[id] = retryState{r.failures, time.Now().Add(roundTimeout)} // a source may repeat itself
	return true
}

func (d *discoverer) try(info peer.AddrInfo) error {
	if d.trust != nil {
		d.trust(info.Addrs)
	}
	return d.joiner.joinCandidate(info, d.network)
}

func (d *discoverer) record(id peer.ID, err error) {
	log.Debugw("tried a candidate", "peer", id, "err", err)
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case err == nil && d.client:
		delete(d.candidates, id)
	case err == nil: // from here on, the graph's own repair keeps the two together
		d.candidates[id] = retryState{next: time.Now().Add(longestIgnore)}
	case !d.joiner.hasNode() && !d.client: // to be tried again as soon as there is a node
		delete(d.candidates, id)
	default:
		d.candidates[id] = d.candidates[id].failed(candidateRetry)
	}
	if isMismatch(err) {
		d.mismatch = err
		log.Warnw("skipping a member that cannot be joined", "err", err)
	}
}

func (d *discoverer) forgetOldCandidates() {
	d.mu.Lock()
	defer d.mu.Unlock()
	maps.DeleteFunc(d.candidates, func(_ peer.ID, r retryState) bool { return time.Since(r.next) > longestIgnore })
}

var errStranger = errors.New("it advertises the name, but does not serve that network")

// joinCandidate joins a peer that a discovery has found, if it serves the network.
func (j *joiner) joinCandidate(info peer.AddrInfo, network string) error {
	served, err := j.ask(j.tasks.ctx, info)
	if err != nil {
		return err
	}
	i := slices.Index(namesOf(served), network)
	if i < 0 {
		return errStranger
	}
	if err := j.offer(info.ID, served[i], false); err != nil {
		return err
	}
	return j.enter(info, func() bool { return j.alone() || !slices.Contains(j.node.Status().Known, info.ID) })
}
