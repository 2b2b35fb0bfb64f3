package private_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

func TestHostsAndGatewaysRefuseTheWritesThatARoleForbids(t *testing.T) {
	inWorld(t, 0, func(w world) {
		w.must(w.admin.Put(w.ctx(), "a", []byte("1")))
		own, others := overlay.NewKey(), overlay.NewKey()
		w.invite(overlay.Invitation{Role: overlay.RoleWriter, As: others})
		reader := w.alter(overlay.Invitation{Role: overlay.RoleReader})
		writer := w.alter(overlay.Invitation{Role: overlay.RoleWriter, Prefix: "w/", As: own})
		bucket := reader.bucket(w.admin)
		for act, test := range map[string]struct {
			by   altered
			make func() protocol.Record
			may  bool
		}{
			"a reader publishes":                 {reader, func() protocol.Record { return reader.sign(reader.key(), "w/1", time.Now()) }, false},
			"a reader carries a writer's record": {reader, func() protocol.Record { return reader.sign(writer.key(), "w/2", time.Now()) }, false},
			"a writer leaves its prefix":         {writer, func() protocol.Record { return writer.sign(writer.key(), "x", time.Now()) }, false},
			"a writer carries a reader's record": {writer, func() protocol.Record { return writer.sign(reader.key(), "w/3", time.Now()) }, false},
			"a writer uses another ticket's key": {writer, func() protocol.Record { return writer.sign(others, "w/4", time.Now()) }, false},
			"a writer freezes a name of its key": {writer, func() protocol.Record { return writer.sign(own, "w/0", time.Now().AddDate(200, 0, 0)) }, false},
			"a writer publishes as itself":       {writer, func() protocol.Record { return writer.sign(writer.key(), "w/5", time.Now()) }, true},
			"a writer uses its ticket's key":     {writer, func() protocol.Record { return writer.sign(own, "w/6", time.Now()) }, true},
		} {
			if atHost, atGateway := test.by.delivers(w.admin, bucket, test.make()), test.by.publishes(test.make()); atHost != test.may || atGateway != test.may {
				w.Errorf("%s: the host takes it: %t, and the gateway: %t", act, atHost, atGateway)
			}
		}
		w.must(w.lists(w.admin, "a=1", "w/5=altered", "w/6=altered"))

		for _, a := range []altered{reader, writer} {
			cut := &wire.Split{Cuts: []wire.Cuts{{Bucket: bucket.ID(), At: []ring.Key{{Name: "m"}}}}}
			if reply := a.ask(w.admin, cut).(*wire.Acknowledged); reply.Progress[0] != wire.Declined {
				w.Errorf("a %s has had a bucket cut outside its prefix", a.ticket.Pass.Role)
			}
		}
	})
}

func TestOnlyHostsAreHeardAsMembers(t *testing.T) {
	inWorld(t, 0, func(w world) {
		for _, role := range []overlay.Role{overlay.RoleReader, overlay.RoleWriter, overlay.RoleHost} {
			a := w.alter(overlay.Invitation{Role: role})
			for _, request := range []wire.Message{
				&wire.Swap{}, &wire.Walk{}, &wire.Vote{}, &wire.Pull{}, &wire.Reserve{}, &wire.Open{}, &wire.Introduce{},
				&wire.Probe{Rejoining: true}, &wire.Meet{Member: true}, &wire.Survey{Asker: wire.Profile{Store: 1}},
				&wire.Find{Linked: true}, &wire.Scan{Query: query.Query{Window: ring.AllNames, Limit: 1}, Budget: 1, Linked: true},
			} {
				if answered := a.ask(w.admin, request) != nil; answered != (role == overlay.RoleHost) {
					w.Errorf("a %s's %s is answered: %t", role, request.Kind(), answered)
				}
			}
			if role != overlay.RoleHost && slices.Contains(w.admin.Status().Known, a.peer.ID()) {
				w.Errorf("a %s has become a member", role)
			}
		}
	})
}

func TestOnlyHostsGetIntoThePlacement(t *testing.T) {
	inWorld(t, 1, func(w world) {
		protocols := w.admin.Host.Mux().Protocols()
		dht := protocols[slices.IndexFunc(protocols, func(id libp2p.ID) bool { return strings.Contains(string(id), "/kad/") })]
		for _, role := range []overlay.Role{overlay.RoleReader, overlay.RoleWriter, overlay.RoleHost} {
			a := w.alter(overlay.Invitation{Role: role})
			a.peer.Host.SetStreamHandler(dht, func(s network.Stream) { _ = s.Reset() })
			// Identify may lose a push, but asks afresh on each connection.
			synctest.Wait()
			w.must(a.peer.Host.Network().ClosePeer(w.admin.ID()))
			synctest.Wait()
			w.must(a.knock(w.admin))
			synctest.Wait()
			if claimed, err := w.admin.Host.Peerstore().SupportsProtocols(a.peer.ID(), dht); len(claimed) == 0 {
				w.Fatalf("the admin has not heard that a %s serves the DHT: %v", role, err)
			}
			hosts, err := w.admin.Placement.Hosts(w.ctx(), []string{"a"}, 16, nil)
			if w.must(err); slices.Contains(hosts[0], a.peer.ID()) != (role == overlay.RoleHost) {
				w.Errorf("with a %s that says it serves the DHT, the hosts are %v", role, hosts[0])
			}
		}
	})
}

func TestOnlyAnAdminAdministersAndRecovers(t *testing.T) {
	inWorld(t, 0, func(w world) {
		w.must(w.admin.SetNetworkSetting(w.ctx(), "replicas", "1"))
		w.must(w.admin.Put(w.ctx(), "a", []byte("1")))
		host := w.join(overlay.Invitation{Label: "host"})
		_, invite := host.Invite(w.ctx(), overlay.Invitation{})
		_, revoke := host.Revoke(w.ctx(), "host")
		_, recovery := host.Recover(w.ctx())
		for _, err := range []error{invite, revoke, recovery, host.SetNetworkSetting(w.ctx(), "replicas", "5")} {
			if !errors.Is(err, overlay.ErrForbidden) {
				w.Errorf("got %v", err)
			}
		}
		_, err := w.admin.Revoke(w.ctx(), "admin")
		w.wantError(err, "cannot be revoked")

		// The one bucket loses its one voter, and a host that skips its own check founds another.
		a := w.alter(overlay.Invitation{})
		old := a.bucket(w.admin)
		w.admin.Crash()
		time.Sleep(time.Minute)
		w.must(a.knock(host))
		voters := descriptor.Voters{{Host: ring.PeerOf(string(host.ID())), Store: a.ask(host, &wire.Survey{}).(*wire.Surveyed).Store}}
		usurper := descriptor.Found(old.Next(time.Now(), 7), []descriptor.Piece{{From: ring.FirstName, Voters: voters}}, ring.End)[0]
		a.ask(host, &wire.Open{Openings: []wire.Opening{{Bucket: usurper, Recovery: true}, {Bucket: usurper}}})
		time.Sleep(time.Minute)
		if err := w.lists(host); !errors.As(err, new(*overlay.PartialError)) {
			w.Errorf("a host has recovered the range: %v", err)
		}
	})
}

func TestAReaderHasVotersRepairEachOther(t *testing.T) {
	inWorld(t, 1, func(w world) {
		w.must(w.admin.Put(w.ctx(), "a", []byte("1")))
		reader, writer := w.join(overlay.Invitation{Role: overlay.RoleReader}), w.alter(overlay.Invitation{Role: overlay.RoleWriter})
		w.eventually(time.Minute, w.sound)
		// The first voter is a quorum of two by itself, so the record goes to the second.
		second := w.Peers[1]
		w.must(writer.knock(second))
		if !writer.delivers(second, writer.bucket(second), writer.sign(writer.key(), "b", time.Now())) {
			w.Fatal("the record was refused")
		}
		began := time.Now()
		if err := w.lists(reader, "a=1", "b=altered"); err != nil || w.admin.Status().Hosted != 2 || time.Since(began) > time.Second {
			w.Errorf("after %v the first voter has %d records: %v", time.Since(began), w.admin.Status().Hosted, err)
		}
	})
}

func TestAWriterProvesThatItHasASigningKey(t *testing.T) {
	inWorld(t, 2, func(w world) {
		key, ticket := overlay.NewKey(), w.invite(overlay.Invitation{Role: overlay.RoleWriter})
		laptop, phone := w.Add(overlay.WithTicket(ticket)), w.Add(overlay.WithTicket(ticket))
		w.must(laptop.As(key).Put(w.ctx(), "page", []byte("1")))
		w.must(phone.As(key).Put(w.ctx(), "page", []byte("2")))
		w.must(w.lists(laptop, "page=2"))
		w.wantError(phone.As(key).Put(w.ctx(), "page", nil, overlay.IfAbsent()), "atomic only within one peer")

		// A write that is pending at a restart is delivered without the key.
		w.Split(phone)
		if err := phone.As(key).Put(w.ctx(), "later", []byte("3")); !errors.Is(err, overlay.ErrPending) {
			w.Fatalf("got %v", err)
		}
		phone.Crash()
		w.Heal()
		phone.Restart()
		w.eventually(2*time.Minute, func() error { return w.lists(laptop, "later=3", "page=2") })
		w.must(laptop.As(key).Delete(w.ctx(), "later"))
		w.must(w.lists(phone, "page=2"))
	})
}
