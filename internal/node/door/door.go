// Package door applies the rules of package access on a libp2p host. Peers show each other their
// passes on the door protocol, before they say anything else, and bring their charters into step.
//
// A [Door] knows which pass each peer has proved. Every other protocol asks it.
package door

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/sync/singleflight"

	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/access/pb"
	"github.com/skipgraph/skipgraph/internal/node/background"
	"github.com/skipgraph/skipgraph/protocol"
)

// ErrStranger means that a peer has shown no pass.
var ErrStranger = errors.New("this network is private, and admits only holders of a ticket; ask an admin for one")

// Config describes a door.
type Config struct {
	Host        host.Host
	Credentials access.Credentials
	// Store keeps the charter. With none, the door is a visitor's: it only knocks.
	Store *store.Store
	Log   *slog.Logger
}

// Hooks tie a door to its node.
type Hooks struct {
	// Members returns the hosts to catch up from, and Connect dials one.
	Members func() []peer.ID
	Connect func(context.Context, peer.ID) error
	// Changed is called after the charter has, one call at a time.
	Changed func(*access.Charter)
}

// Door is one peer's door to one private network. It is safe for concurrent use.
type Door struct {
	host     host.Host
	log      *slog.Logger
	network  access.Network
	protocol libp2p.ID
	hooks    Hooks

	self    atomic.Pointer[identity]
	ledger  *ledger
	guests  *guests
	catchUp catchUp
	knocks  singleflight.Group
	turns   turns
	tasks   *background.Tasks
	// news is raised when the charter has changed, or this peer's proof.
	news chan struct{}

	standing context.Context
	dismiss  context.CancelCauseFunc
	// changing orders the changes to self.
	changing sync.Mutex
}

// identity is what this peer shows. It never changes.
type identity struct {
	credentials access.Credentials
	holder      access.Holder
	holdings    []access.Holding
	proof       *pb.Proof
}

// New returns a door that can knock. It answers nobody until Open. The caller must close it.
func New(ctx context.Context, cfg Config) (_ *Door, err error) {
	n := cfg.Credentials.Network
	d := &Door{
		host: cfg.Host, log: cfg.Log, network: n, protocol: protocol.DoorID(n.Name, n.Key),
		guests: newGuests(), news: make(chan struct{}, 1),
	}
	d.standing, d.dismiss = context.WithCancelCause(context.Background())
	if d.ledger, err = openLedger(ctx, cfg.Store, n); err != nil {
		return nil, err
	}
	saved := d.ledger.snapshot()
	d.guests.restore(d.Charter(), saved.Users)
	if err := errors.Join(d.become(cfg.Credentials, saved.Holdings), d.Amend(ctx, cfg.Credentials.Envelope())); err != nil {
		return nil, err
	}
	d.tasks = background.NewTasks()
	if err := d.greetRelays(); err != nil {
		return nil, errors.Join(err, d.tasks.Close())
	}
	return d, nil
}

// Open begins to answer knocks, and to catch up.
func (d *Door) Open(hooks Hooks) {
	d.hooks = hooks
	d.ledger.follow(hooks.Changed)
	d.catchUp.enable(d.beginCatchUp)
	d.host.SetStreamHandler(d.protocol, d.serve)
	d.tasks.Go(d.keep)
}

// Close waits for the door's tasks and handlers.
func (d *Door) Close() error {
	if d.ledger.store != nil {
		d.host.RemoveStreamHandler(d.protocol)
	}
	return errors.Join(d.tasks.Close(), d.saveUsers(context.Background()))
}

// Closed reports whether Close has been called.
func (d *Door) Closed() bool { return d.tasks.Ctx.Err() != nil }

// Charter returns the charter as it is now.
func (d *Door) Charter() *access.Charter { return d.ledger.charter.Load() }

// Credentials returns this peer's.
func (d *Door) Credentials() access.Credentials { return d.self.Load().credentials }

// Standing ends, with the cause, when this peer's own pass is revoked or expires.
func (d *Door) Standing() context.Context { return d.standing }

// Within returns a context that ends with Standing, or with another.
func (d *Door) Within(other context.Context) context.Context {
	both, cancel := context.WithCancelCause(d.standing)
	context.AfterFunc(other, func() { cancel(context.Cause(other)) })
	return both
}

// May says why a peer, or this one, may not do something. It asks nobody.
func (d *Door) May(id peer.ID, act access.Act) error {
	holder, proven := d.self.Load().holder, true
	if id != d.host.ID() {
		holder, proven = d.guests.holder(id)
	}
	if !proven {
		return ErrStranger
	}
	return d.Charter().May(holder, act, time.Now())
}

// Barred reports whether a peer is known to have a pass that does not let it host.
func (d *Door) Barred(id peer.ID) bool {
	holder, _ := d.guests.holder(id)
	return holder.Peer != "" && d.Charter().May(holder, access.Serve, time.Now()) != nil
}

// Admit is May for a request that has come in. It first waits until the door has caught up.
func (d *Door) Admit(ctx context.Context, id peer.ID, act access.Act) error {
	if err := d.catchUp.await(ctx, d.tasks.Ctx); err != nil {
		return err
	}
	return d.May(id, act)
}

// Enter comes before anything is said on a connection. The two ends show their passes unless they
// have, and the other's must allow the act.
func (d *Door) Enter(ctx context.Context, conn network.Conn, act access.Act) error {
	id := conn.RemotePeer()
	// A knock that was under way may have shown an earlier proof.
	for range 2 {
		if !d.guests.hasSeen(id, d.self.Load()) {
			if err := d.Knock(ctx, conn); err != nil {
				return err
			}
		}
	}
	return d.Admit(ctx, id, act)
}

// Forgotten is for a peer that has turned this one away as a stranger, as it does after a restart.
// The next Enter knocks again.
func (d *Door) Forgotten(id peer.ID) { d.guests.forgotten(id) }

// AwaitKnock is May for a peer that may be knocking just now.
func (d *Door) AwaitKnock(ctx context.Context, id peer.ID, act access.Act) error {
	d.guests.await(ctx, id)
	return d.Admit(ctx, id, act)
}

// Amend adds entries to the charter. When it returns they are stored, and in force here.
func (d *Door) Amend(ctx context.Context, envelopes ...[]byte) error {
	changed, err := d.ledger.merge(ctx, envelopes)
	if changed {
		d.raise()
	}
	d.checkOwnPass()
	return err
}

func (d *Door) checkOwnPass() {
	if err := d.May(d.host.ID(), access.Read); err != nil {
		d.dismiss(err)
	}
}

func (d *Door) raise() {
	select {
	case d.news <- struct{}{}:
	default:
	}
}

// Promote makes this peer an admin.
func (d *Door) Promote(networkKey crypto.PrivKey) error {
	admin, err := access.AdminOf(d.network.Name, networkKey)
	if err == nil && admin.Network != d.network {
		err = errors.New("that is the key of another network")
	}
	if err != nil {
		return err
	}
	d.changing.Lock()
	defer d.changing.Unlock()
	return d.become(admin, nil)
}

// Hold has this peer show that it has a signing key, from now on. That is stored, for the
// sake of writes that are pending at a restart. Only a writer needs it.
func (d *Door) Hold(ctx context.Context, key crypto.PrivKey, id peer.ID) error {
	d.changing.Lock()
	defer d.changing.Unlock()
	self := d.self.Load()
	if pass := self.holder.Pass; pass.Role != access.Writer || pass.Publisher == id || slices.Contains(self.holder.Publishers, id) {
		return nil
	}
	holding, err := d.network.Hold(d.host.ID(), key)
	if err != nil {
		return err
	}
	holdings := append(slices.Clone(self.holdings[max(len(self.holdings)-access.MaxHoldings+1, 0):]), holding)
	if err := d.ledger.edit(ctx, func(s *state) { s.Holdings = holdings }); err != nil {
		return err
	}
	return d.become(self.credentials, holdings)
}

func (d *Door) become(credentials access.Credentials, holdings []access.Holding) (err error) {
	next := &identity{credentials: credentials, holdings: holdings}
	if next.proof, err = credentials.Prove(d.host.ID(), holdings); err != nil {
		return err
	}
	if next.holder, err = d.network.Verify(d.host.ID(), next.proof); err != nil && len(holdings) > 0 {
		return d.become(credentials, nil) // the store is from another peer ID
	} else if err == nil {
		d.self.Store(next)
	}
	return err
}
