// Package discover finds a network's members by its name: in the public DHT, on the local
// network, or through an application's own discovery.
package discover

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/discovery"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/node/background"
	"github.com/skipgraph/skipgraph/internal/node/greet"
	"github.com/skipgraph/skipgraph/internal/node/p2phost"
)

// log has the name of the package that applications know.
var log = logging.Logger("skipgraph/bootstrap")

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

// Source is one way to find members.
type Source struct {
	discovery.Discovery
	Place string // completes "looking for members"
	// Trust is set if the source may lead into private address ranges.
	Trust func([]ma.Multiaddr)
}

// Joiner is what a Searcher needs of the peer that it searches for.
type Joiner interface {
	// JoinCandidate joins a peer that has been found, if it serves the network.
	JoinCandidate(info peer.AddrInfo, network string) error
	HasNode() bool
	// Alone reports whether the peer has no other member to work with.
	Alone() bool
}

// Config is what all the searchers of a peer share.
type Config struct {
	Host   host.Host
	Joiner Joiner
	Waits  *background.Waits
	// Client searches without advertising.
	Client bool
	// Key is the public one of a private network, whose members then meet apart from others of its name.
	Key peer.ID
}

// Searcher is the task of one source. It advertises this peer, and tries to join
// each member that it finds. Only one of its methods may run at a time.
type Searcher struct {
	source  Source
	cfg     Config
	ctx     context.Context
	network string

	advertised []ma.Multiaddr
	renewAt    time.Time

	mu         sync.Mutex
	candidates map[peer.ID]background.Retry
	// mismatch is why the last member found could not be joined.
	mismatch error
}

// NewSearcher returns a searcher for one network, which works until ctx ends.
func NewSearcher(ctx context.Context, source Source, network string, cfg Config) *Searcher {
	return &Searcher{source: source, cfg: cfg, ctx: ctx, network: network, candidates: map[peer.ID]background.Retry{}}
}

func (d *Searcher) rendezvous() string {
	if d.cfg.Key == "" {
		return Rendezvous(d.network)
	}
	return Rendezvous(d.network) + "/" + d.cfg.Key.String()
}

// Look searches once, and advertises nothing.
func (d *Searcher) Look() error {
	err := d.search()
	d.report(err)
	return err
}

// Run goes on after the peer has joined, so that groups which were founded apart merge.
func (d *Searcher) Run() {
	for round := 0; ; round++ {
		err := errors.Join(d.advertise(), d.search())
		d.report(err)
		pause := searchPause
		if err != nil || d.cfg.Client && d.cfg.Joiner.Alone() {
			round, pause = min(round, 4), searchRetry
		}
		if !d.rest(pause.After(round)) {
			return
		}
	}
}

// rest pauses between rounds. It ends early if this peer's addresses change, so
// that the new ones are advertised at once.
func (d *Searcher) rest(left time.Duration) bool {
	addrs := d.cfg.Host.Addrs()
	for ; left > 0 && p2phost.SameAddrs(addrs, d.cfg.Host.Addrs()); left -= time.Second {
		if !d.cfg.Waits.Pause(d.ctx, d.source.Place, min(left, time.Second), d.cfg.Joiner.Alone) {
			return false
		}
	}
	return true
}

func (d *Searcher) report(err error) {
	if d.ctx.Err() != nil {
		return
	}
	phrase := fmt.Sprintf("looking for members of %q %s", d.network, d.source.Place)
	switch {
	case !d.cfg.Joiner.Alone():
		phrase = ""
	case err != nil:
		phrase += fmt.Sprintf(" (%s)", greet.Brief(err))
	case d.mismatch != nil:
		phrase += fmt.Sprintf(" (%v)", d.mismatch)
	}
	d.cfg.Waits.Set(d.source.Place, phrase)
}

func (d *Searcher) advertise() error {
	addrs := d.cfg.Host.Addrs()
	if d.cfg.Client || time.Now().Before(d.renewAt) && p2phost.SameAddrs(addrs, d.advertised) {
		return nil
	}
	ctx, cancel := context.WithTimeout(d.ctx, roundTimeout)
	defer cancel()
	ttl, err := d.source.Advertise(ctx, d.rendezvous())
	if err == nil {
		d.advertised, d.renewAt = addrs, time.Now().Add(min(ttl/2, readvertise))
	}
	return err
}

// search tries each candidate as the source yields it.
func (d *Searcher) search() error {
	ctx, cancel := context.WithTimeout(d.ctx, roundTimeout)
	defer cancel()
	found, err := d.source.FindPeers(ctx, d.rendezvous(), discovery.Limit(maxCandidates))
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

func (d *Searcher) due(id peer.ID) bool {
	if id == d.cfg.Host.ID() || d.cfg.Client && !d.cfg.Joiner.Alone() {
		return false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	r := d.candidates[id]
	if time.Now().Before(r.Next) {
		return false
	}
	d.candidates[id] = background.Retry{Failures: r.Failures, Next: time.Now().Add(roundTimeout)} // a source may repeat itself
	return true
}

func (d *Searcher) try(info peer.AddrInfo) error {
	if d.source.Trust != nil {
		d.source.Trust(info.Addrs)
	}
	return d.cfg.Joiner.JoinCandidate(info, d.network)
}

func (d *Searcher) record(id peer.ID, err error) {
	log.Debugw("tried a candidate", "peer", id, "err", err)
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case err == nil && d.cfg.Client:
		delete(d.candidates, id)
	case err == nil: // from here on, the graph's own repair keeps the two together
		d.candidates[id] = background.Retry{Next: time.Now().Add(longestIgnore)}
	case !d.cfg.Joiner.HasNode() && !d.cfg.Client: // to be tried again as soon as there is a node
		delete(d.candidates, id)
	default:
		d.candidates[id] = d.candidates[id].Failed(candidateRetry)
	}
	if greet.IsMismatch(err) {
		d.mismatch = err
		log.Warnw("skipping a member that cannot be joined", "err", err)
	}
}

func (d *Searcher) forgetOldCandidates() {
	d.mu.Lock()
	defer d.mu.Unlock()
	maps.DeleteFunc(d.candidates, func(_ peer.ID, r background.Retry) bool { return time.Since(r.Next) > longestIgnore })
}
