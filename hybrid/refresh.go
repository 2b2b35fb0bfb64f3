package hybrid

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"
)

const (
	// lookupTimeout keeps dead peers in routing tables from holding up a write.
	lookupTimeout = 3 * time.Second
	// parallelLookups bounds the lookups, and so the dials, of one refresh.
	parallelLookups = 4
	// A finding that is in use is renewed in the background: after hostLifetime on a
	// host, and after clientLifetime on a client, to which newcomers do not connect. A
	// finding from a failed lookup also gets the shorter time.
	hostLifetime   = 5 * time.Minute
	clientLifetime = 15 * time.Second
	// A host refreshes its neighbourhood every idleInterval, and settleDelay after
	// it hears of members that did not introduce themselves, as there may be more.
	idleInterval = 10 * time.Minute
	settleDelay  = 3 * time.Second
	// neighbours is the fewest members that the neighbourhood takes in. Those that
	// compete with this one for a name can lie beyond its own closest.
	neighbours = 2 * candidates
	// queueLength bounds each kind of background work. What is dropped comes up again.
	queueLength = 64
)

var errClosed = errors.New("the placement is closed")

// trusts reports whether findings cover all of r. If any is stale, it schedules a
// refresh.
func (p *Placement) trusts(v *view, r region) bool {
	now, stale := time.Now(), false
	_, uncovered := v.firstUncovered(r, func(f finding) bool {
		stale = stale || now.After(f.staleAt)
		return true
	})
	if stale && !uncovered {
		p.refreshLater(r)
	}
	return !uncovered
}

func (p *Placement) refreshLater(r region) {
	select {
	case p.stale <- r:
	default:
	}
}

// settleLater schedules a refresh of a host's neighbourhood. Its lookups also
// introduce the host to the members there. It needs p.mu.
func (p *Placement) settleLater() {
	if !p.hosting || !p.joined {
		return
	}
	select {
	case p.unsettled <- struct{}{}:
	default:
	}
}

// keepFresh runs the refreshes that no caller waits for.
func (p *Placement) keepFresh() {
	timer := time.NewTimer(idleInterval)
	defer timer.Stop()
	// Refreshes fail only when the placement is closed.
	for settling := false; p.life.Err() == nil; {
		select {
		case <-p.life.Done():
		case r := <-p.stale:
			_ = p.refresh(p.life, r, func(f finding) bool { return !time.Now().After(f.staleAt) })
		case <-p.unsettled:
			if !settling {
				settling = true
				timer.Reset(settleDelay)
			}
		case <-timer.C:
			settling = false
			timer.Reset(idleInterval)
			_ = p.refresh(p.life, p.neighbourhood(), p.fromNowOn())
		}
	}
}

func (p *Placement) neighbourhood() region {
	_, r := p.view.Load().closest(make([]member, 0, neighbours), memberOf(p.host.ID()).at)
	return r
}

func anyFinding(finding) bool { return true }

// fromNowOn accepts only the findings that are yet to be made.
func (p *Placement) fromNowOn() func(finding) bool {
	latest := p.view.Load().serial
	return func(f finding) bool { return f.serial > latest }
}

// refresh looks up every part of r that has no good finding.
func (p *Placement) refresh(ctx context.Context, r region, good func(finding) bool) error {
	select {
	case p.refreshing <- struct{}{}:
		defer func() { <-p.refreshing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	// Each lookup settles one part of its region, and leaves the others, which are
	// about as large or larger, to the next round.
	for todo := []region{r}; len(todo) > 0; {
		rest := make([][]region, len(todo))
		var round errgroup.Group
		round.SetLimit(parallelLookups)
		for i, r := range todo {
			if at, uncovered := p.view.Load().firstUncovered(r, good); uncovered {
				round.Go(func() error {
					found, err := p.lookUp(ctx, cellOf(at))
					rest[i] = found.around(r)
					return err
				})
			}
		}
		if err := round.Wait(); err != nil {
			return err
		}
		todo = slices.Concat(rest...)
	}
	return nil
}

// lookUp asks the DHT for the members closest to a cell, and returns the region
// of which it has thereby seen all.
func (p *Placement) lookUp(ctx context.Context, cell region) (region, error) {
	key, err := keyIn(cell)
	if err != nil {
		return region{}, err
	}
	p.mu.Lock()
	joined := p.joined
	p.mu.Unlock()

	var closest []peer.ID
	if joined {
		p.lookups.Add(1)
		bounded, cancel := context.WithTimeout(ctx, lookupTimeout)
		defer cancel()
		defer context.AfterFunc(p.life, cancel)()
		closest, err = p.dht.GetClosestPeers(bounded, key)
	}
	if p.life.Err() != nil {
		return region{}, errClosed
	}
	if ctx.Err() != nil {
		return region{}, ctx.Err()
	}
	// If the lookup failed, the members known so far count as all, so that each side
	// of a partition can go on working.
	seen := seenRegion(pointOf(key), closest)
	p.record(seen, closest, joined, err)
	return seen, nil
}

// keyIn returns a DHT key that hashes into the cell.
func keyIn(cell region) (string, error) {
	// The key agrees with the target on all but the last bit of the cell.
	target := binary.BigEndian.AppendUint64(nil, uint64(cell.first^1<<(64-cellBits)))
	key, err := kbucket.GenRandPeerIDWithCPL(target, cellBits-1)
	return string(key), err
}

// seenRegion returns the largest region around key in which a lookup has found
// every member: all of it is nearer to key than the farthest peer returned. An
// answer of fewer than bucketSize peers covers the whole space.
func seenRegion(key point, closest []peer.ID) region {
	if len(closest) < bucketSize {
		return region{}
	}
	shared := cellBits
	for _, id := range closest {
		shared = min(shared, sharedBits(key, memberOf(id).at))
	}
	return regionOf(key, shared+1)
}

// record updates the view with the answer of a lookup.
func (p *Placement) record(seen region, closest []peer.ID, joined bool, failure error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if joined != p.joined {
		return
	}
	// A lookup contacts all that it returns, but returns the dead among them too.
	alive := slices.DeleteFunc(closest, func(id peer.ID) bool {
		if p.host.isServer(id) {
			return false
		}
		p.dht.RoutingTable().RemovePeer(id)
		return true
	})
	gone := func(m member) bool {
		return seen.contains(m.at) && m.id != p.host.ID() && !p.observed[m.id] && !p.host.isServer(m.id)
	}
	if errors.Is(failure, context.DeadlineExceeded) {
		gone = nil // The lookup timed out, so it may not have asked them.
	}
	lifetime := clientLifetime
	if failure == nil && p.hosting {
		lifetime = hostLifetime
	}
	if p.update(p.view.Load().withMembers(alive, gone).withFinding(seen, time.Now().Add(lifetime))) {
		p.settleLater()
	}
}
