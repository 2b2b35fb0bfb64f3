package private_test

import (
	"errors"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	golibp2p "github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/door"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

func TestANewcomerJoinsWhileTheAdminIsOff(t *testing.T) {
	inWorld(t, 2, func(w world) {
		w.must(w.admin.Put(w.ctx(), "a", []byte("1")))
		w.eventually(time.Minute, w.sound)
		// The hosts have not even heard of this ticket.
		w.Split(w.admin)
		ticket := w.invite(overlay.Invitation{})
		w.admin.Crash()
		w.must(w.lists(w.Add(overlay.WithTicket(ticket)), "a=1"))
	})
}

func TestARevokedDeviceIsShutOutEverywhere(t *testing.T) {
	inWorld(t, 2, func(w world) {
		key := overlay.NewKey()
		phone := w.join(overlay.Invitation{Role: overlay.RoleWriter, Label: "phone", As: key})
		thief := w.alter(overlay.Invitation{Role: overlay.RoleWriter, Label: "stolen", As: key})
		w.must(phone.Put(w.ctx(), "page", []byte("1")))
		w.eventually(time.Minute, w.sound)
		bucket, off, cutOff := thief.bucket(w.admin), w.Peers[1], w.Peers[2]
		w.must(errors.Join(thief.knock(off), thief.knock(cutOff)))
		watched := make(chan error, 1)
		go func() {
			var last error
			for _, last = range phone.Watch(w.Context()) {
			}
			watched <- last
		}()

		off.Crash()
		began := time.Now()
		for _, label := range []string{"phone", "stolen"} {
			if pass, err := w.admin.Revoke(w.ctx(), label); err != nil || len(pass.Peers) != 1 {
				w.Fatalf("got %+v, %v", pass, err)
			}
		}
		if err := <-watched; !errors.Is(err, overlay.ErrRevoked) || time.Since(began) > 10*time.Second {
			w.Errorf("after %v the watch ended with %v", time.Since(began), err)
		}
		if err := phone.Put(w.ctx(), "page", nil); !errors.Is(err, overlay.ErrRevoked) {
			w.Errorf("got %v", err)
		}

		// The host that was off hears of it from the other, since the admin is off now.
		w.admin.Crash()
		off.Restart()
		for _, host := range w.Peers[1:3] {
			if err := thief.knock(host); !errors.Is(err, overlay.ErrRevoked) {
				w.Errorf("its knock got %v", err)
			}
			for _, date := range []time.Time{began.Add(-time.Hour), time.Now()} {
				if thief.bucket(host) != nil || thief.delivers(host, bucket, thief.sign(key, "backdated", date)) {
					w.Error("a revoked device is served")
				}
			}
		}
		w.must(w.lists(off, "page=1"))
	})
}

func TestAHostThatWasOffAdmitsNobodyBeforeItHasCaughtUp(t *testing.T) {
	inWorld(t, 1, func(w world) {
		w.must(w.admin.Put(w.ctx(), "a", []byte("1")))
		thief, off := w.alter(overlay.Invitation{Role: overlay.RoleReader}), w.Peers[1]
		w.eventually(time.Minute, w.sound)
		off.Crash()

		// The admin is slow to answer, and the thief is there first.
		slow := slowHost{Host: w.admin.Host, asked: make(chan struct{}, 1), release: make(chan struct{})}
		w.revokeOnlyToThoseWhoAsk(slow, thief.ticket.Pass)
		var attempt sync.WaitGroup
		attempt.Go(func() {
			<-slow.asked
			synctest.Wait() // until the host serves its protocols
			time.AfterFunc(2*time.Second, func() { close(slow.release) })
			if err := thief.knock(off); err != nil {
				w.Errorf("the thief was turned away before the host could know better: %v", err)
			}
			if thief.bucket(off) != nil {
				w.Error("the thief was served")
			}
		})
		off.Restart()
		attempt.Wait()
		if err := thief.knock(off); !errors.Is(err, overlay.ErrRevoked) {
			w.Errorf("once the host has caught up, the thief's knock got %v", err)
		}
	})
}

// revokeOnlyToThoseWhoAsk has a second door answer knocks at the admin's host, and gives only that one the
// revocation. The admin's own would take it to a peer as soon as that connects.
func (w world) revokeOnlyToThoseWhoAsk(h host.Host, pass access.Pass) {
	admin, err := access.AdminOf(overlay.DefaultNetwork, w.networkKey)
	w.must(err)
	revocation, err := admin.Revoke(pass.Key)
	w.must(err)
	rows, err := store.Open(w.ctx(), nil, overlay.DefaultNetwork)
	w.must(err)
	d, err := door.New(w.ctx(), door.Config{Host: h, Credentials: admin, Store: rows, Log: slog.New(slog.DiscardHandler)})
	w.must(err)
	w.Cleanup(func() { w.must(d.Close()) })
	w.must(d.Amend(w.ctx(), revocation))
	d.Open(door.Hooks{Members: func() []peer.ID { return nil }, Changed: func(*access.Charter) {}})
}

// slowHost holds up the handlers that are set through it, until release is closed.
type slowHost struct {
	host.Host
	asked, release chan struct{}
}

func (h slowHost) SetStreamHandler(id libp2p.ID, handler network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) {
		select {
		case h.asked <- struct{}{}:
		default:
		}
		<-h.release
		handler(s)
	})
}

func TestARevokedHostIsReplacedAtOnce(t *testing.T) {
	inWorld(t, 0, func(w world) {
		pair := w.invite(overlay.Invitation{Label: "pair"})
		first, second := w.Add(overlay.WithTicket(pair)), w.Add(overlay.WithTicket(pair))
		w.must(first.Put(w.ctx(), "a", []byte("1")))
		w.eventually(time.Minute, w.sound)
		_, err := w.admin.Revoke(w.ctx(), "pair")
		want := slices.Sorted(slices.Values([]peer.ID{first.ID(), second.ID()}))
		if refusal, ok := errors.AsType[*overlay.QuorumError](err); !ok || !slices.Equal(refusal.Hosts, want) {
			w.Fatalf("got %v", err)
		}
		w.must(w.lists(first, "a=1"))

		w.join(overlay.Invitation{Label: "lost"})
		w.must(second.Leave(w.ctx()))
		spare := w.join(overlay.Invitation{})
		w.eventually(time.Minute, w.sound)
		w.Peers[3].Crash()
		_, err = w.admin.Revoke(w.ctx(), "lost")
		w.must(err)
		w.eventually(20*time.Second, w.sound)
		_, err = w.admin.Revoke(w.ctx(), "pair")
		w.must(err)
		w.eventually(20*time.Second, w.sound)
		if err := w.lists(spare, "a=1"); err != nil || !errors.Is(first.Status().Fault, overlay.ErrRevoked) {
			w.Errorf("got %v, and the revoked host has %v", err, first.Status().Fault)
		}
	})
}

func TestATicketExpiresByTheHostsClocks(t *testing.T) {
	inWorld(t, 0, func(w world) {
		w.must(w.admin.Put(w.ctx(), "a", []byte("1")))
		terms := overlay.Invitation{Role: overlay.RoleReader, Expires: time.Minute}
		reader, late := w.join(terms), w.alter(terms)
		if w.must(w.lists(reader, "a=1")); late.bucket(w.admin) == nil {
			w.Fatal("it is refused too soon")
		}
		time.Sleep(time.Minute + 2*time.Second)
		if err := w.lists(reader); !errors.Is(err, overlay.ErrExpired) || late.bucket(w.admin) != nil {
			w.Errorf("got %v", err)
		}
	})
}

// A ban hides a publisher's records, and a lost device can still connect under the signing key's ID.
func TestARevokedDeviceCannotGetItsPublisherBanned(t *testing.T) {
	t.Parallel()
	w, key := world{T: t}, overlay.NewKey()
	admin := w.open(bootstrap.Config{})
	_, err := admin.Invite(w.ctx(), overlay.Invitation{Role: overlay.RoleWriter, As: key})
	w.must(err)

	thief := w.connect(admin, golibp2p.Identity(key))
	s, err := thief.NewStream(w.ctx(), admin.Host().ID(), protocol.HelloID)
	w.must(err)
	exchange(s, []byte{2, 0xff, 0xff})

	w.must(admin.As(key).Put(w.ctx(), "page", nil))
	_, err = admin.Get(w.ctx(), "page")
	w.must(err)
}
