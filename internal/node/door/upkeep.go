package door

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	relay "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/conns"
)

// catchUpTime is how long a peer that has been away waits for a host that does not answer.
const catchUpTime = 3 * time.Second

// keep is the task that acts on news and on the passing of time. While no charter changes, it sends nothing.
func (d *Door) keep() {
	ctx, ticks := d.tasks.Ctx, time.NewTicker(timing.Tick)
	defer ticks.Stop()
	for {
		d.catchUp.current()
		d.checkOwnPass()
		d.expel()
		// A knock that fails is tried again at the next tick, for as long as the connection lasts.
		for _, conn := range d.connsBehind() {
			d.tasks.Go(func() { _ = d.Knock(ctx, conn) })
		}
		select {
		case <-ctx.Done():
			return
		case <-d.news:
		case <-ticks.C:
			if err := d.saveUsers(ctx); err != nil {
				d.log.Debug("cannot store the charter", "err", err)
			}
		}
	}
}

// expel closes the connections of peers whose passes have ended, and with those their watches and circuits.
func (d *Door) expel() {
	charter, now := d.Charter(), time.Now()
	for _, id := range d.guests.expel(func(h access.Holder) bool { return charter.May(h, access.Read, now) == nil }) {
		d.log.Info("closing the connections of a peer whose ticket has ended", "peer", id)
		d.tasks.Go(func() { _ = d.host.Network().ClosePeer(id) }) // a dead connection may be slow to close
	}
}

func (d *Door) connsBehind() (behind []network.Conn) {
	if d.standing.Err() != nil {
		return nil
	}
	for _, id := range d.guests.behind(d.digest()) {
		if conn := conns.Best(d.host, id); conn != nil {
			behind = append(behind, conn)
		}
	}
	return behind
}

func (d *Door) saveUsers(ctx context.Context) error {
	if d.guests.takeNews() {
		return d.ledger.edit(ctx, func(s *state) { s.Users = d.guests.allUsers() })
	}
	return d.ledger.retry(ctx)
}

// Visit brings the charter into step with those of some members that answer. It returns who has
// been seen with each pass: here, and for an admin at those members too.
func (d *Door) Visit(ctx context.Context, members []peer.ID) []Users {
	var mu sync.Mutex
	byPass := map[peer.ID][]peer.ID{}
	addUsers(byPass, encodeUsers(d.guests.allUsers()))
	if self := d.self.Load().holder; self.Pass.Role == access.Admin {
		byPass[self.Pass.Key] = append(byPass[self.Pass.Key], self.Peer)
	}
	d.callOn(ctx, members, func(_ context.Context, conn network.Conn) {
		answer, _ := d.knock(conn, true) // one that fails has no users
		mu.Lock()
		defer mu.Unlock()
		addUsers(byPass, answer.GetUsers())
	})
	return usersOf(byPass)
}

// callOn connects to each of the peers that may host, and calls do for those that it reaches.
func (d *Door) callOn(ctx context.Context, members []peer.ID, do func(context.Context, network.Conn)) {
	ctx, cancel := context.WithTimeout(ctx, catchUpTime)
	defer cancel()
	var calls sync.WaitGroup
	for _, id := range members {
		calls.Go(func() {
			if d.Barred(id) || d.hooks.Connect(ctx, id) != nil {
				return
			}
			if conn := conns.Best(d.host, id); conn != nil {
				do(ctx, conn)
			}
		})
	}
	calls.Wait()
}

func (d *Door) beginCatchUp() <-chan struct{} {
	done := make(chan struct{})
	d.tasks.Go(func() {
		defer close(done)
		d.callOn(d.tasks.Ctx, d.hooks.Members(), func(ctx context.Context, conn network.Conn) {
			_ = d.Knock(ctx, conn) // it goes by the hosts that answer
		})
	})
	return done
}

// catchUp holds admissions back while a peer that has been off or asleep asks the hosts for revocations.
type catchUp struct {
	mu sync.Mutex
	// begin is nil until the door is open.
	begin func() <-chan struct{}
	done  <-chan struct{}
	// ranAt is by the wall clock, because the monotonic one stops while a machine sleeps.
	ranAt time.Time
}

// current returns the end of the latest catching up, and begins one if the peer has been away.
func (c *catchUp) current() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now().Round(0)
	if c.begin != nil && now.Sub(c.ranAt) > timing.LongPause {
		c.done = c.begin()
	}
	c.ranAt = now
	return c.done
}

func (c *catchUp) enable(begin func() <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.begin, c.ranAt = begin, time.Time{}
}

func (c *catchUp) await(ctx, life context.Context) error {
	done := c.current()
	if done == nil {
		return nil
	}
	select {
	case <-done:
		return nil
	case <-life.Done():
		return life.Err()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// greetRelays knocks at each relay of this network that the host dials. libp2p does that
// by itself, on the way to a member behind a NAT, and the relay would turn a stranger away.
func (d *Door) greetRelays() error {
	events, err := d.host.EventBus().Subscribe(new(event.EvtPeerIdentificationCompleted), eventbus.Name("skipgraph/door"), eventbus.BufSize(256))
	if err != nil {
		return err
	}
	d.tasks.Go(func() {
		defer func() { _ = events.Close() }()
		for {
			select {
			case <-d.tasks.Ctx.Done():
				return
			case received := <-events.Out():
				e := received.(event.EvtPeerIdentificationCompleted)
				isOurRelay := slices.Contains(e.Protocols, d.protocol) && slices.Contains(e.Protocols, relay.ProtoIDv2Hop)
				if isOurRelay && e.Conn.Stat().Direction == network.DirOutbound && !d.guests.hasSeen(e.Peer, d.self.Load()) {
					d.tasks.Go(func() { _ = d.Knock(d.tasks.Ctx, e.Conn) }) // the relay then refuses, which says enough
				}
			}
		}
	})
	return nil
}
