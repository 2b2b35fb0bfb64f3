package host

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// leeway is how far down a ranking a host may stand and still be chosen, since hosts differ in
// whom they pass over.
const leeway = 4

// bystanders is how many hosts the roster keeps that it has no use for just now. So a small
// network is known whole, and in a large one a tick's work does not grow with the members.
const bystanders = 32

// reason is why this peer does not simply host.
type reason uint8

const (
	unreachable reason = 1 << iota
	leaving
	stopping
)

// roster is what this peer knows of the hosts, itself among them. Member events reach it with
// the graph locked, so its lock is taken after that and the table's.
type roster struct {
	p *parts
	// wake is raised when something has changed, and suspicious set if that may have left a hole.
	wake       env.Signal
	suspicious atomic.Bool
	// unsettled is set while this peer is Joining, and alone while it is Alone.
	unsettled, alone atomic.Bool
	// survey is set by the census, and asks hosts for their profiles.
	survey func(context.Context, []ring.Peer) []*wire.Surveyed

	mu      sync.Mutex
	reasons reason
	started int64
	hosts   map[ring.Peer]*acquaintance
	// doubted are the hosts to be surveyed, and returned those that have come back since the patrol last looked.
	doubted, returned []ring.Peer
}

// acquaintance is one other host. Times are ticks.
type acquaintance struct {
	profile wire.Profile
	known   bool
	// silentSince is zero while it answers.
	presentSince, silentSince int
	// wantedUntil keeps a host that has been asked for its profile, although it is no voter.
	wantedUntil int
	// left is set if it has gone for good, and replaced if a newcomer may be here in its place.
	left, replaced bool
}

func newRoster(p *parts) *roster {
	r := &roster{p: p, wake: p.local.Env.NewSignal(), started: p.local.Env.Now().UnixMilli(), hosts: map[ring.Peer]*acquaintance{}}
	r.suspicious.Store(true)
	if !p.local.Client {
		p.local.Members.Subscribe(r.onEvent)
		p.local.OnResume(r.onResume)
		p.local.OnTick(func(int) { r.wake.Raise() })
	}
	return r
}

func (r *roster) onEvent(e member.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	a := r.hosts[e.Peer]
	switch {
	case e.To.IsUp() && !e.From.IsUp():
		if a != nil && e.Revived() {
			a.presentSince = r.p.now()
			since(&a.silentSince, r.p.now()) // so that the tick at which it answers counts as its return
		}
		if a == nil && len(r.hosts) < bystanders || a != nil && (!a.known || e.Revived()) {
			r.doubted = ring.Union(r.doubted, e.Peer)
		}
	case e.Died() || e.LeftForGood():
		r.suspicious.Store(true)
		if a != nil {
			a.left = e.LeftForGood()
		}
	default:
		return
	}
	r.wake.Raise()
}

// onResume follows a long pause, in which anything may have happened to any bucket.
func (r *roster) onResume() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.started, r.returned = r.p.local.Env.Now().UnixMilli(), ring.Union(r.returned, r.p.local.Self)
	r.announce()
}

// announce has every member told of this peer's profile. It needs the lock held.
func (r *roster) announce() {
	r.doubted = ring.Union(r.doubted, r.p.local.Members.Snapshot().Up...)
	r.wake.Raise()
}

// setOwn gives this peer a reason not to host, or takes it away.
func (r *roster) setOwn(why reason, holds bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	before := r.mode()
	if r.reasons &^= why; holds {
		r.reasons |= why
	}
	if r.mode() != before {
		r.announce()
	}
}

func (r *roster) mode() wire.Mode {
	switch {
	case r.reasons&(unreachable|leaving) != 0 || r.p.local.Client:
		return wire.Declining
	case r.reasons&stopping != 0:
		return wire.Stopping
	}
	return wire.Hosting
}

func (r *roster) ownMode() wire.Mode { return r.own().Mode }

func (r *roster) joining() bool { return r.unsettled.Load() }

// own returns this peer's profile, but for its membership.
func (r *roster) own() wire.Profile {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.p.local.Client {
		return wire.Profile{Mode: wire.Declining}
	}
	uptime := time.Duration(r.p.now()-1) * timing.Tick
	return wire.Profile{Store: r.p.Store, Durable: r.p.Base.DB.Store.Durable(), Mode: r.mode(), Started: r.started, Uptime: uptime, Site: r.p.Site}
}

// doubt has a host surveyed.
func (r *roster) doubt(host ring.Peer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.doubted = ring.Union(r.doubted, host)
	r.wake.Raise()
}

// hear takes in a profile. One that comes in a request may be a late copy of an old one, so if
// it brings news, the host is asked.
func (r *roster) hear(host ring.Peer, profile wire.Profile, inRequest bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	a := r.acquaint(host)
	old := a.profile
	switch news := !a.known || a.left || old.Store != profile.Store || old.Mode != profile.Mode || old.Started != profile.Started; {
	case !news:
	case inRequest && a.known:
		r.doubted = ring.Union(r.doubted, host)
		r.wake.Raise()
	default:
		if a.known {
			r.returned = ring.Union(r.returned, host)
			r.suspicious.Store(true)
		}
		*a = acquaintance{profile: profile, known: true, presentSince: r.p.now() - timing.Ticks(profile.Uptime), wantedUntil: max(a.wantedUntil, r.p.now()+timing.SuspectTicks)}
		r.wake.Raise()
	}
}

// want keeps the profiles of hosts that rank for a bucket, even if the member table forgets them.
func (r *roster) want(hosts []ring.Peer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, host := range hosts {
		if a := r.hosts[host]; a != nil {
			a.wantedUntil = r.p.now() + timing.ProfileTicks
		}
	}
}

// acquaint needs the lock held.
func (r *roster) acquaint(host ring.Peer) *acquaintance {
	if r.hosts[host] == nil {
		r.hosts[host] = &acquaintance{}
	}
	return r.hosts[host]
}

// supplant takes in the voters that a newcomer with a new disk has never heard from.
func (r *roster) supplant(missing []ring.Peer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, host := range missing {
		if a := r.hosts[host]; a != nil && a.silentSince != 0 {
			a.replaced = true
		}
	}
}

// tick brings the silences up to date, and forgets the hosts that are of no use.
func (r *roster) tick(voters descriptor.Voters) {
	r.mu.Lock()
	defer r.mu.Unlock()
	members, isVoter := r.p.local.Members, map[ring.Peer]bool{}
	for _, v := range voters {
		// A survey also puts a voter into the member table, which then probes it.
		if s := members.Status(v.Host); s.State == member.Unknown || !r.acquaint(v.Host).known && !s.Failing {
			r.doubted = ring.Union(r.doubted, v.Host)
		}
		r.acquaint(v.Host)
		isVoter[v.Host] = true
	}
	var back []ring.Peer // in no order, which does not matter
	var unused []ring.Peer
	for host, a := range r.hosts {
		inUse := isVoter[host] || a.silentSince == 0 && r.p.now() < a.wantedUntil
		if !inUse {
			unused = append(unused, host)
		}
		switch s := members.Status(host); {
		case s.State == member.Unknown && !inUse:
			delete(r.hosts, host)
		case s.Failing:
			a.silentSince = cmp.Or(a.silentSince, r.p.now())
		case s.State == member.Alive && a.silentSince != 0:
			a.silentSince, a.replaced = 0, false
			back = append(back, host)
		}
	}
	r.returned = ring.Union(r.returned, back...)
	if len(unused) > bystanders {
		r.trim(unused)
	}
}

// trim keeps those bystanders that answer, and have been present longest. One with a zone or a
// weight comes first, since it tells this host to rank by those. It needs the lock held.
func (r *roster) trim(unused []ring.Peer) {
	unused = slices.DeleteFunc(unused, func(host ring.Peer) bool { return r.hosts[host] == nil })
	slices.SortFunc(unused, func(p, q ring.Peer) int {
		a, b := r.hosts[p], r.hosts[q]
		return cmp.Or(a.silentSince-b.silentSince, b.profile.Weight-a.profile.Weight, len(b.profile.Zone)-len(a.profile.Zone), a.presentSince-b.presentSince, p.Compare(q))
	})
	for _, host := range unused[min(bystanders, len(unused)):] {
		delete(r.hosts, host)
	}
}

// awaitsReturn reports whether a host is failing, and if so sees to it that its return is noticed.
func (r *roster) awaitsReturn(host ring.Peer) bool {
	s := r.p.local.Members.Status(host)
	if !s.Failing && !s.Excluded {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	since(&r.acquaint(host).silentSince, r.p.now())
	return true
}

// takeNews returns the hosts to survey, and those that have come back.
func (r *roster) takeNews() (doubted, returned []ring.Peer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	doubted, returned, r.doubted, r.returned = r.doubted, r.returned, nil, nil
	return doubted, returned
}

// view returns the hosts as they are now.
func (r *roster) view() *view {
	self, own := r.p.local.Self, r.own()
	wait, now := timing.Ticks(r.p.settings().RebalanceAfter), r.p.now()
	r.mu.Lock()
	defer r.mu.Unlock()
	hosts := make(map[ring.Peer]candidate, len(r.hosts)+1)
	for host, a := range r.hosts {
		if !r.alone.Load() { // or it would spread buckets that it is about to abandon
			hosts[host] = a.candidate(host, r.p.local.Members.Status(host), now-wait)
		}
	}
	hosts[self] = candidate{Voter: r.p.self, known: true, durable: own.Durable, mode: own.Mode, started: own.Started, established: now > wait, site: own.Site}
	return newView(self, hosts)
}

// candidate judges a host. What happened by the tick longAgo has lasted long enough to act on.
func (a *acquaintance) candidate(host ring.Peer, s member.Status, longAgo int) candidate {
	c := candidate{
		Voter: descriptor.Voter{Host: host, Store: a.profile.Store}, known: a.known, durable: a.profile.Durable || !a.known,
		mode: a.profile.Mode, started: a.profile.Started, slow: s.Late, site: a.profile.Site,
	}
	if !a.known {
		c.started = math.MaxInt64
	}
	down := s.State.IsDown() || s.State != member.Alive && s.State != member.Suspect && a.silentSince != 0
	c.absent = s.Excluded || s.Failing || down
	c.overdue = s.Excluded || down && (a.left || a.replaced || !c.durable || a.silentSince != 0 && a.silentSince <= longAgo)
	c.established = a.known && a.presentSince <= longAgo
	return c
}
