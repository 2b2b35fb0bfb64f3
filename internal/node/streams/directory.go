package streams

import (
	"bytes"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/record"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// directory is what this peer remembers of others. Unlike the peerstore's
// addresses, nothing in it expires with time.
type directory struct {
	mu       sync.Mutex
	contacts *simplelru.LRU[ring.Peer, contact]
	// mentions are kept apart from contacts, because a stranger can name any
	// number of peers and must not be able to push real ones out that way.
	mentions *simplelru.LRU[ring.Peer, mentioners]
	banned   *simplelru.LRU[ring.Peer, time.Time]
}

// contact is how to reach a peer.
type contact struct {
	// record is the peer's signed peer record, verified, with its sequence number.
	record []byte
	seq    uint64
	// shared is how near the peer is, and so which of its addresses may be dialled.
	shared scope.Scope
	// given are the addresses that the application gave for the peer, saved once it
	// has answered there.
	given []ma.Multiaddr
	// member is set once the peer has answered as a host of the graph.
	member bool
	// heard is when its last message came.
	heard time.Time
}

// mentioners are the last peers to have named a peer, the latest first.
type mentioners [2]ring.Peer

func newDirectory() *directory {
	return &directory{contacts: newLRU[contact](maxContacts), mentions: newLRU[mentioners](maxMentioned), banned: newLRU[time.Time](maxBanned)}
}

func newLRU[V any](size int) *simplelru.LRU[ring.Peer, V] {
	cache, _ := simplelru.NewLRU[ring.Peer, V](size, nil) // It fails only for a size below 1.
	return cache
}

func (d *directory) contact(p ring.Peer) contact {
	d.mu.Lock()
	defer d.mu.Unlock()
	c, _ := d.contacts.Peek(p)
	return c
}

func (d *directory) update(p ring.Peer, change func(*contact)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	c, _ := d.contacts.Peek(p)
	change(&c)
	d.contacts.Add(p, c)
}

func (d *directory) seq(p ring.Peer) uint64 { return d.contact(p).seq }

func (d *directory) isMember(p ring.Peer) bool { return d.contact(p).member }

func (d *directory) markHeard(p ring.Peer, asMember bool) {
	d.update(p, func(c *contact) { c.heard, c.member = time.Now(), c.member || asMember })
}

// heardFrom keeps a record that its owner sent. It replaces any other, because a
// clock that was set back makes a new record look old.
func (d *directory) heardFrom(p ring.Peer, signed []byte, shared scope.Scope) {
	if known := d.contact(p); bytes.Equal(known.record, signed) {
		d.update(p, func(c *contact) { c.shared = max(c.shared, shared) })
	} else if opened, err := openPeerRecord(p, signed); err == nil {
		d.update(p, func(c *contact) { c.record, c.seq, c.shared = signed, opened.Seq, shared })
	}
}

// heardOf returns the addresses to try from a record that another peer passed on.
// It keeps only a newer record, so that replaying an old one erases nothing.
func (d *directory) heardOf(p ring.Peer, signed []byte, shared scope.Scope) ([]ma.Multiaddr, error) {
	opened, err := openPeerRecord(p, signed)
	if err != nil {
		return nil, err
	}
	d.update(p, func(c *contact) {
		if c.record == nil || opened.Seq > c.seq {
			c.record, c.seq, c.shared = signed, opened.Seq, shared
		}
	})
	return dialable(opened.Addrs, shared), nil
}

// recall puts p's addresses back into the peerstore, for a dial.
func (d *directory) recall(h host.Host, p ring.Peer) {
	c := d.contact(p)
	addrs := slices.Clip(c.given)
	if c.record != nil {
		if opened, err := openPeerRecord(p, c.record); err == nil {
			addrs = append(addrs, dialable(opened.Addrs, c.shared)...)
		}
	}
	h.Peerstore().AddAddrs(idOf(p), addrs, peerstore.TempAddrTTL)
}

func (d *directory) locate(question *wire.Locate) *wire.Located {
	c := d.contact(peerOf(question.Peer))
	if c.seq == question.KnownSeq {
		return &wire.Located{}
	}
	return &wire.Located{PeerRecord: c.record, Reach: c.shared}
}

func (d *directory) mentioned(peers []ring.Peer, by ring.Peer) {
	if len(peers) == 0 {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, p := range peers {
		if last, _ := d.mentions.Get(p); p != by && last[0] != by {
			d.mentions.Add(p, mentioners{by, last[0]})
		}
	}
}

func (d *directory) mentioners(p ring.Peer) mentioners {
	d.mu.Lock()
	defer d.mu.Unlock()
	last, _ := d.mentions.Peek(p)
	return last
}

// ban bans p, and reports false if it was banned already.
func (d *directory) ban(p ring.Peer) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if until, _ := d.banned.Peek(p); time.Now().Before(until) {
		return false
	}
	d.banned.Add(p, time.Now().Add(banDuration))
	return true
}

func (d *directory) isBanned(p ring.Peer) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	until, found := d.banned.Get(p)
	return found && time.Now().Before(until)
}

// openPeerRecord returns the content of a record that p signed about itself.
func openPeerRecord(p ring.Peer, signed []byte) (*peer.PeerRecord, error) {
	var opened peer.PeerRecord
	envelope, err := record.ConsumeTypedEnvelope(signed, &opened)
	if err != nil {
		return nil, err
	}
	if opened.PeerID != idOf(p) || !opened.PeerID.MatchesPublicKey(envelope.PublicKey) {
		return nil, errors.New("it is not signed by the peer that it is about")
	}
	return &opened, nil
}

// signOwnRecord renews the record that this peer sends of itself. The host's own
// would do, but an application can switch that off.
func (t *Transport) signOwnRecord() {
	key := t.host.Peerstore().PrivKey(t.host.ID())
	if key == nil {
		return
	}
	envelope, err := record.Seal(peer.PeerRecordFromAddrInfo(*host.InfoFromHost(t.host)), key)
	var signed []byte
	if err == nil {
		signed, err = envelope.Marshal()
	}
	if err != nil {
		log.Warnw("cannot sign this peer's addresses, so others may not find it", "err", err)
		return
	}
	t.ownRecord.Store(&signed)
}

// dialable returns the addresses of a peer record that are worth a dial.
func dialable(addrs []ma.Multiaddr, shared scope.Scope) []ma.Multiaddr {
	addrs = shared.Filter(addrs)
	return addrs[:min(len(addrs), maxAddrs)]
}
