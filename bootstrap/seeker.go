package bootstrap

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/overlay"
)

// firstLook bounds how long Open looks for members before it goes on alone.
const firstLook = 20 * time.Second

// seeker finds members and joins them, for as long as the peer lives. It has a
// task for each peer in Join (contact.go) and each discovery (discover.go).
// They start before the node does, since the first member to answer decides
// the node's settings.
type seeker struct {
	*plan
	host    host.Host
	storage *storage
	reach   *reach // or nil
	waits   *waits
	tasks   *tasks

	contacts []peer.AddrInfo // Join, less this peer: one list can serve all machines
	resumed  bool            // the same configuration has led to a member before

	learned chan overlay.Settings // from the first member to answer
	node    *overlay.Node         // may be read once opened has happened
	opened  *latch

	looking atomic.Int32 // tasks that have yet to finish their first try
	looked  *latch
	settled *latch // the peer has joined its network, or founded it
	refused *latch // by every contact

	mu       sync.Mutex
	refusals map[peer.ID]error
	// joining keeps joins apart: after one, most others turn out to be needless.
	joining chan struct{}
}

func newSeeker(p *plan, h host.Host, storage *storage, nat *reach, waits *waits) *seeker {
	return &seeker{
		plan: p, host: h, storage: storage, reach: nat, waits: waits, tasks: newTasks(),
		contacts: slices.DeleteFunc(slices.Clone(p.join), func(info peer.AddrInfo) bool { return info.ID == h.ID() }),
		learned:  make(chan overlay.Settings, 1), joining: make(chan struct{}, 1), refusals: map[peer.ID]error{},
		opened: newLatch(), looked: newLatch(), settled: newLatch(), refused: newLatch(),
	}
}

// learn starts the search, and returns the settings to open the node with.
func (s *seeker) learn(ctx context.Context, sources []source) (overlay.Settings, error) {
	if len(s.contacts) == 0 && len(s.Join) > 0 && s.Network == "" {
		return overlay.Settings{}, errors.New("the only join address is this peer's own; give another member's, or found a network with --network")
	}
	remembered, resumed := s.storage.network(s.request())
	s.resumed = resumed
	s.start(sources)
	if resumed {
		return remembered, nil
	}
	giveUp := s.looked.done
	if s.needsCompany() || s.Network == "" && len(s.contacts) > 0 {
		giveUp = nil
	}
	select {
	case settings := <-s.learned:
		return settings, nil
	case <-giveUp:
		return s.insist(overlay.Settings{}), nil
	case <-s.refused.done:
		return overlay.Settings{}, s.refusal()
	case <-ctx.Done():
		return overlay.Settings{}, s.interrupted(ctx)
	}
}

func (s *seeker) start(sources []source) {
	s.looking.Store(int32(len(s.contacts) + len(sources) + 1))
	for _, contact := range s.contacts {
		s.tasks.Go(func() { s.pursue(contact) })
	}
	for _, src := range sources {
		s.tasks.Go(func() { s.explore(src) })
	}
	s.tried()
	s.tasks.Go(func() {
		if sleep(s.tasks.ctx, firstLook) {
			s.looked.open()
		}
	})
}

// tried is called by each task once, after its first try.
func (s *seeker) tried() {
	if s.looking.Add(-1) == 0 {
		s.looked.open()
	}
}

func (s *seeker) needsCompany() bool { return s.Client && (len(s.contacts) > 0 || s.discovers()) }

// request sums up the part of the configuration that decides which network the
// peer ends up in.
func (s *seeker) request() string {
	var ids []string
	for _, contact := range s.contacts {
		ids = append(ids, contact.ID.String())
	}
	slices.Sort(ids)
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %t %d %t %x %s", s.Network, s.wantsHybrid(), s.Replicas, s.NamesUnderPublisher, []byte(s.PSK), ids))
	return fmt.Sprintf("%x", sum[:16])
}

// join hands the node to the tasks, and waits for the end of the first look.
func (s *seeker) join(ctx context.Context, node *overlay.Node) error {
	s.node = node
	s.opened.open()
	giveUp := s.looked.done
	switch {
	case s.needsCompany():
		giveUp = nil
	case s.resumed: // the node finds its way back by the peers that it remembers
		s.settled.open()
	}
	select {
	case <-s.settled.done:
	case <-s.refused.done:
	case <-giveUp:
		if len(s.contacts) == 0 {
			s.settled.open()
		}
	case <-ctx.Done():
		return s.interrupted(ctx)
	}
	return s.refusal()
}

func (s *seeker) waitSettled(ctx context.Context) error {
	select {
	case <-s.settled.done:
	case <-s.refused.done:
	case <-s.tasks.ctx.Done():
		return overlay.ErrClosed
	case <-ctx.Done():
		return s.interrupted(ctx)
	}
	return s.refusal()
}

func (s *seeker) interrupted(ctx context.Context) error {
	return fmt.Errorf("stopped %s: %w", cmp.Or(s.waits.String(), "waiting for a member to answer"), context.Cause(ctx))
}

// refusal returns why every contact has refused, unless the peer got in anyway.
func (s *seeker) refusal() error {
	if s.settled.happened() || !s.refused.happened() {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var errs []error
	for _, contact := range s.contacts {
		errs = append(errs, s.refusals[contact.ID])
	}
	return errors.Join(errs...)
}

// offer gives a member's settings to Open, and waits for the node.
func (s *seeker) offer(settings overlay.Settings) error {
	select {
	case s.learned <- settings:
	default:
	}
	return s.waitOpened()
}

func (s *seeker) hasNode() bool { return s.opened.happened() }

func (s *seeker) waitOpened() error {
	select {
	case <-s.opened.done:
		return nil
	case <-s.tasks.ctx.Done():
		return overlay.ErrClosed
	}
}

// enter joins the graph of a peer that is connected.
func (s *seeker) enter(info peer.AddrInfo, needed func() bool) error {
	ctx, cancel := context.WithTimeout(s.tasks.ctx, joinTimeout)
	defer cancel()
	select {
	case s.joining <- struct{}{}:
		defer func() { <-s.joining }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if needed() {
		if s.reach != nil {
			// Those who hear of this peer should hear of its relay too.
			s.reach.review(ctx)
		}
		if err := s.node.Join(ctx, info); err != nil {
			return err
		}
	}
	if err := s.storage.rememberNetwork(s.request(), s.node.Status().Settings); err != nil {
		log.Warnw("the next start will have to ask for the network's settings", "err", err)
	}
	s.settled.open()
	return nil
}

// alone reports whether the peer has no other member to work with.
func (s *seeker) alone() bool {
	return !s.settled.happened() || len(s.node.Status().Known) == 0
}
