package private_test

import (
	"log/slog"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/door"
	"github.com/skipgraph/skipgraph/internal/node/gateway/gatewaytest"
	"github.com/skipgraph/skipgraph/internal/node/gateway/pb"
	"github.com/skipgraph/skipgraph/internal/node/streams"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
	"github.com/skipgraph/skipgraph/protocol"
)

// altered is a client that has shown its pass to the admin, and checks nothing for itself. It goes
// on when it is refused, and never hears of a revocation.
type altered struct {
	w         world
	peer      *overlaytest.Peer
	transport *streams.Transport
	ticket    access.Ticket
}

func (w world) alter(terms overlay.Invitation) altered {
	w.Helper()
	text := w.invite(terms)
	a := altered{w: w, peer: w.Add(overlay.WithTicket(text), overlay.WithClientMode())}
	settings := a.peer.Status().Settings
	w.must(a.peer.Close())
	var err error
	a.ticket, err = access.ParseTicket(text)
	w.must(err)
	a.transport, err = streams.New(a.peer.Host, streams.Config{Settings: streams.Settings(settings)})
	w.must(err)
	w.Cleanup(func() { w.must(a.transport.Close()) })
	w.must(a.knock(w.admin))
	return a
}

func (a altered) knock(at *overlaytest.Peer) error {
	w := a.w
	d, err := door.New(w.ctx(), door.Config{Host: a.peer.Host, Credentials: a.ticket.Credentials, Log: slog.New(slog.DiscardHandler)})
	w.must(err)
	defer func() { w.must(d.Close()) }()
	a.peer.Host.Peerstore().AddAddrs(at.ID(), at.Host.Addrs(), time.Hour)
	conn, err := a.peer.Host.Network().DialPeer(w.ctx(), at.ID())
	if err != nil {
		return err
	}
	return d.Knock(w.ctx(), conn)
}

func (a altered) key() crypto.PrivKey { return a.peer.Host.Peerstore().PrivKey(a.peer.ID()) }

func (a altered) ask(at *overlaytest.Peer, request wire.Message) wire.Message {
	return a.transport.Wave(a.w.ctx(), []wire.Call{{To: ring.PeerOf(string(at.ID())), Request: request}})[0]
}

// bucket returns the first one at a host, or nil if the host says nothing.
func (a altered) bucket(at *overlaytest.Peer) *descriptor.Descriptor {
	if reply, ok := a.ask(at, &wire.Examine{Inquiries: []wire.Inquiry{{Window: ring.AllNames}}}).(*wire.Examined); ok {
		return reply.Reports[0].Leads[0]
	}
	return nil
}

func (a altered) sign(key crypto.PrivKey, name string, at time.Time) protocol.Record {
	r := protocol.Record{Name: name, Seq: uint64(at.UnixNano()), Value: []byte("altered")}
	a.w.must(r.Sign(overlay.DefaultNetwork, key))
	return r
}

// delivers reports whether a host stores a record, as a write or as a repair.
func (a altered) delivers(at *overlaytest.Peer, b *descriptor.Descriptor, r protocol.Record) (stored bool) {
	for _, copied := range []bool{true, false} {
		parcel := wire.Parcel{Bucket: b.ID(), Copied: copied}
		parcel.Add(r, 0)
		reply, ok := a.ask(at, &wire.Deliver{Parcels: []wire.Parcel{parcel}}).(*wire.Delivered)
		stored = stored || ok && reply.Receipts[0].Verdicts[0].Standing == wire.Stored
	}
	return stored
}

// publishes reports whether the admin's gateway takes a record.
func (a altered) publishes(r protocol.Record) bool {
	call, err := gatewaytest.Send(a.w.ctx(), a.peer.Host, a.w.admin.AddrInfo(), overlay.DefaultNetwork, &pb.Request{Publish: &pb.Publish{Record: gatewaytest.Signed(r)}})
	a.w.must(err)
	defer func() { _ = call.Close() }()
	reply, _ := call.Next() // a peer that is expelled gets none
	return reply.GetPublished() != nil
}
