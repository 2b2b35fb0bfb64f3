package bootstrap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/node/background"
	"github.com/skipgraph/skipgraph/internal/node/discover"
	"github.com/skipgraph/skipgraph/internal/node/door"
	"github.com/skipgraph/skipgraph/internal/node/greet"
	"github.com/skipgraph/skipgraph/internal/node/nat"
	"github.com/skipgraph/skipgraph/overlay"
)

// firstLook bounds how long Open looks for members before the peer starts alone.
const firstLook = 20 * time.Second

// clientLook does so for a client that has been in the network, and can work offline.
const clientLook = time.Second

// joiner finds members and joins them, for as long as the peer lives. It has a
// task for each peer in Join (contact.go) and each discovery (candidate.go).
// They start before the node does, since the first member to answer decides
// the node's settings.
type joiner struct {
	plan    *plan
	host    host.Host
	decider *decider
	nat     *nat.Monitor // or nil
	waits   *background.Waits
	tasks   *background.Tasks

	// visitor shows this peer's pass until the node does. It is nil if there is no need.
	visitor *door.Door

	learned chan overlay.Settings // from the first member to answer
	node    *overlay.Node         // may be read once opened has happened
	opened  *background.Latch

	looking atomic.Int32 // tasks that have yet to finish their first try
	looked  *background.Latch
	settled *background.Latch // the peer has joined its network, or founded it
	refused *background.Latch // by every contact
	verdict error             // why; may be read once refused has happened

	mu       sync.Mutex
	refusals map[peer.ID]error
	// joining keeps joins apart: after one, most others turn out to be needless.
	joining chan struct{}
}

func newJoiner(p *plan, h host.Host, d *decider, monitor *nat.Monitor, waits *background.Waits) *joiner {
	return &joiner{
		plan: p, host: h, decider: d, nat: monitor, waits: waits, tasks: background.NewTasks(),
		learned: make(chan overlay.Settings, 1), joining: make(chan struct{}, 1), refusals: map[peer.ID]error{},
		opened: background.NewLatch(), looked: background.NewLatch(), settled: background.NewLatch(), refused: background.NewLatch(),
	}
}

// learn starts the search, and returns the settings to open the node with.
func (j *joiner) learn(ctx context.Context, sources []discover.Source) (decision, error) {
	if j.decider.knows() {
		j.start(sources)
		return j.decider.alone(), nil
	}
	if err := j.openVisitor(ctx); err != nil {
		return decision{}, err
	}
	if j.visitor != nil {
		defer func() { _ = j.visitor.Close() }() // it stores nothing
	}
	j.start(sources)
	var goAlone <-chan struct{}
	if j.decider.mayGoAlone() {
		goAlone = j.looked.Done()
	}
	select {
	case settings := <-j.learned:
		return decision{settings, fromMember}, nil
	case <-goAlone:
	case <-j.refused.Done():
	case <-ctx.Done():
		return decision{}, j.interrupted(ctx)
	}
	return j.decider.alone(), j.refusal()
}

func (j *joiner) start(sources []discover.Source) {
	j.looking.Store(int32(len(j.decider.contacts) + len(sources) + 1))
	for _, contact := range j.decider.contacts {
		j.tasks.Go(func() { j.joinContact(contact) })
	}
	for _, src := range sources {
		j.tasks.Go(func() { j.search(src) })
	}
	j.tried()
	j.tasks.Go(func() {
		if background.Sleep(j.tasks.Ctx, j.plan.firstLook) {
			j.looked.Open()
		}
	})
}

// tried is called by each task once, after its first try.
func (j *joiner) tried() {
	if j.looking.Add(-1) == 0 {
		j.looked.Open()
	}
}

// join gives the node to the tasks, and waits until the peer has joined, has been
// refused, or has tried every contact and discovery once.
func (j *joiner) join(ctx context.Context, node *overlay.Node) error {
	j.node = node
	j.opened.Open()
	goAlone := j.looked.Done()
	switch {
	case j.decider.needsMember() && !j.decider.kept.decided():
		goAlone = nil
	case j.decider.needsMember():
		// A client that its contacts refuse says so. A member stays up, since others may need its vote.
		if j.awaitFirstTries(ctx); j.decider.resumed && j.refusal() == nil {
			j.resume()
		}
	case j.decider.resumed:
		j.resume()
	}
	select {
	case <-j.settled.Done():
	case <-j.refused.Done():
	case <-goAlone:
		if len(j.decider.contacts) == 0 {
			j.settled.Open()
		}
	case <-ctx.Done():
		return j.interrupted(ctx)
	}
	return j.refusal()
}

// awaitFirstTries spares a client a partial first read, where its members are there to be found.
func (j *joiner) awaitFirstTries(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, clientLook)
	defer cancel()
	select {
	case <-j.settled.Done():
	case <-j.looked.Done():
	case <-ctx.Done():
	}
}

// resume lets a peer go on without its contacts, which have led it into the network before. The
// node rejoins through its saved peers.
func (j *joiner) resume() {
	j.remember()
	j.settled.Open()
}

func (j *joiner) waitSettled(ctx context.Context) error {
	select {
	case <-j.settled.Done():
	case <-j.refused.Done():
	case <-j.tasks.Ctx.Done():
		return overlay.ErrClosed
	case <-ctx.Done():
		return j.interrupted(ctx)
	}
	return j.refusal()
}

func (j *joiner) interrupted(ctx context.Context) error {
	return fmt.Errorf("stopped %s: %w", cmp.Or(j.waits.String(), "waiting for a member to answer"), context.Cause(ctx))
}

// refusal returns the errors of the contacts, if all have refused this peer and it
// has not joined in another way.
func (j *joiner) refusal() error {
	if j.settled.Happened() || !j.refused.Happened() {
		return nil
	}
	return j.verdict
}

// offer gives a member's settings to Open if this peer can take them, and waits for the node.
func (j *joiner) offer(member peer.ID, theirs overlay.Settings, isContact bool) error {
	settings, err := j.decider.accept(j.tasks.Ctx, member, theirs, isContact)
	if err != nil {
		return err
	}
	select {
	case j.learned <- settings:
	default:
	}
	return j.waitOpened()
}

func (j *joiner) HasNode() bool { return j.opened.Happened() }

func (j *joiner) waitOpened() error {
	select {
	case <-j.opened.Done():
		return nil
	case <-j.tasks.Ctx.Done():
		return overlay.ErrClosed
	}
}

// enter joins the graph of a peer that is connected.
func (j *joiner) enter(info peer.AddrInfo, needed func() bool) error {
	ctx, cancel := context.WithTimeout(j.tasks.Ctx, joinTimeout)
	defer cancel()
	select {
	case j.joining <- struct{}{}:
		defer func() { <-j.joining }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if needed() {
		if j.nat != nil {
			// Reserve at a relay first, so that members learn the relayed address too.
			j.nat.Review(ctx)
		}
		err := j.node.Join(ctx, info)
		if differ, ok := errors.AsType[*greet.SettingsError](err); ok { // Join's advice is for callers of overlay.New
			return fmt.Errorf("peer %s: %w; restart this peer to take those, with no Options that set any", info.ID, differ)
		} else if err != nil {
			return err
		}
	}
	j.remember()
	j.settled.Open()
	return nil
}

func (j *joiner) remember() {
	if err := j.decider.joined(j.tasks.Ctx, j.node.Status().Settings); err != nil {
		log.Warnw("the next start will have to ask for the network's settings", "err", err)
	}
}

// Alone reports whether the peer has no other member to work with.
func (j *joiner) Alone() bool {
	return !j.settled.Happened() || len(j.node.Status().Known) == 0
}
