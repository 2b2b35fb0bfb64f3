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

	"github.com/skipgraph/skipgraph/internal/node/streams"
	"github.com/skipgraph/skipgraph/overlay"
)

// firstLook bounds how long Open looks for members before the peer starts alone.
const firstLook = 20 * time.Second

// joiner finds members and joins them, for as long as the peer lives. It has a
// task for each peer in Join (contact.go) and each discovery (discover.go).
// They start before the node does, since the first member to answer decides
// the node's settings.
type joiner struct {
	plan    *plan
	host    host.Host
	decider *decider
	nat     *natMonitor // or nil
	waits   *waits
	tasks   *tasks

	learned chan overlay.Settings // from the first member to answer
	node    *overlay.Node         // may be read once opened has happened
	opened  *latch

	looking atomic.Int32 // tasks that have yet to finish their first try
	looked  *latch
	settled *latch // the peer has joined its network, or founded it
	refused *latch // by every contact
	verdict error  // why; may be read once refused has happened

	mu       sync.Mutex
	refusals map[peer.ID]error
	// joining keeps joins apart: after one, most others turn out to be needless.
	joining chan struct{}
}

func newJoiner(p *plan, h host.Host, d *decider, nat *natMonitor, waits *waits) *joiner {
	return &joiner{
		plan: p, host: h, decider: d, nat: nat, waits: waits, tasks: newTasks(),
		learned: make(chan overlay.Settings, 1), joining: make(chan struct{}, 1), refusals: map[peer.ID]error{},
		opened: newLatch(), looked: newLatch(), settled: newLatch(), refused: newLatch(),
	}
}

// learn starts the search, and returns the settings to open the node with.
func (j *joiner) learn(ctx context.Context, sources []source) (decision, error) {
	j.start(sources)
	if j.decider.knows() {
		return j.decider.alone(), nil
	}
	var goAlone <-chan struct{}
	if j.decider.mayGoAlone() {
		goAlone = j.looked.done
	}
	select {
	case settings := <-j.learned:
		return decision{settings, fromMember}, nil
	case <-goAlone:
	case <-j.refused.done:
	case <-ctx.Done():
		return decision{}, j.interrupted(ctx)
	}
	return j.decider.alone(), j.refusal()
}

func (j *joiner) start(sources []source) {
	j.looking.Store(int32(len(j.decider.contacts) + len(sources) + 1))
	for _, contact := range j.decider.contacts {
		j.tasks.Go(func() { j.joinContact(contact) })
	}
	for _, src := range sources {
		j.tasks.Go(func() { j.discover(src) })
	}
	j.tried()
	j.tasks.Go(func() {
		if sleep(j.tasks.ctx, j.plan.firstLook) {
			j.looked.open()
		}
	})
}

// tried is called by each task once, after its first try.
func (j *joiner) tried() {
	if j.looking.Add(-1) == 0 {
		j.looked.open()
	}
}

// join gives the node to the tasks, and waits until the peer has joined, has been
// refused, or has tried every contact and discovery once.
func (j *joiner) join(ctx context.Context, node *overlay.Node) error {
	j.node = node
	j.opened.open()
	goAlone := j.looked.done
	switch {
	case j.decider.needsMember():
		goAlone = nil
	case j.decider.resumed: // the node rejoins through its saved peers
		j.remember()
		j.settled.open()
	}
	select {
	case <-j.settled.done:
	case <-j.refused.done:
	case <-goAlone:
		if len(j.decider.contacts) == 0 {
			j.settled.open()
		}
	case <-ctx.Done():
		return j.interrupted(ctx)
	}
	return j.refusal()
}

func (j *joiner) waitSettled(ctx context.Context) error {
	select {
	case <-j.settled.done:
	case <-j.refused.done:
	case <-j.tasks.ctx.Done():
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
	if j.settled.happened() || !j.refused.happened() {
		return nil
	}
	return j.verdict
}

// offer gives a member's settings to Open if this peer can take them, and waits for the node.
func (j *joiner) offer(member peer.ID, settings overlay.Settings, isContact bool) error {
	if err := j.decider.accept(j.tasks.ctx, member, settings, isContact); err != nil {
		return err
	}
	select {
	case j.learned <- settings:
	default:
	}
	return j.waitOpened()
}

func (j *joiner) hasNode() bool { return j.opened.happened() }

func (j *joiner) waitOpened() error {
	select {
	case <-j.opened.done:
		return nil
	case <-j.tasks.ctx.Done():
		return overlay.ErrClosed
	}
}

// enter joins the graph of a peer that is connected.
func (j *joiner) enter(info peer.AddrInfo, needed func() bool) error {
	ctx, cancel := context.WithTimeout(j.tasks.ctx, joinTimeout)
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
			j.nat.review(ctx)
		}
		err := j.node.Join(ctx, info)
		if differ, ok := errors.AsType[*streams.SettingsError](err); ok { // Join's advice is for callers of overlay.New
			return fmt.Errorf("peer %s: %w; restart this peer to take those, with no Options that set any", info.ID, differ)
		} else if err != nil {
			return err
		}
	}
	j.remember()
	j.settled.open()
	return nil
}

func (j *joiner) remember() {
	if err := j.decider.joined(j.tasks.ctx, j.node.Status().Settings); err != nil {
		log.Warnw("the next start will have to ask for the network's settings", "err", err)
	}
}

// alone reports whether the peer has no other member to work with.
func (j *joiner) alone() bool {
	return !j.settled.happened() || len(j.node.Status().Known) == 0
}
