// Package contacts remembers how to reach other peers, and signs this peer's own addresses.
// It takes a peer's addresses only from the application, or from a record that the peer signed.
package contacts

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

// The least recently used peers make room.
const (
	maxContacts  = 4096
	maxMentioned = 16384
)

// MaxAddrs is how many of one peer's addresses are taken from one source.
const MaxAddrs = 32

// Directory is what this peer remembers of others. Unlike the peerstore's
// addresses, nothing in it expires with time. It is safe for concurrent use.
type Directory struct {
	host host.Host

	mu       sync.Mutex
	contacts *simplelru.LRU[ring.Peer, contact]
	// mentions are kept apart from contacts, because a stranger can name any
	// number of peers and must not be able to push real ones out that way.
	mentions *simplelru.LRU[ring.Peer, Mentioners]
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

// Mentioners are the last peers to have named a peer, the latest first.
type Mentioners [2]ring.Peer

// NewDirectory returns an empty directory for the dials of h.
func NewDirectory(h host.Host) *Directory {
	return &Directory{host: h, contacts: newLRU[contact](maxContacts), mentions: newLRU[Mentioners](maxMentioned)}
}

func newLRU[V any](size int) *simplelru.LRU[ring.Peer, V] {
	cache, _ := simplelru.NewLRU[ring.Peer, V](size, nil) // It fails only for a size below 1.
	return cache
}

func (d *Directory) contact(p ring.Peer) contact {
	d.mu.Lock()
	defer d.mu.Unlock()
	c, _ := d.contacts.Peek(p)
	return c
}

func (d *Directory) update(p ring.Peer, change func(*contact)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	c, _ := d.contacts.Peek(p)
	change(&c)
	d.contacts.Add(p, c)
}

// Seq is the sequence number of p's record, or 0 if there is none.
func (d *Directory) Seq(p ring.Peer) uint64 { return d.contact(p).seq }

// IsMember reports whether p has answered as a host of the graph.
func (d *Directory) IsMember(p ring.Peer) bool { return d.contact(p).member }

// LastHeard is when p's last message came.
func (d *Directory) LastHeard(p ring.Peer) time.Time { return d.contact(p).heard }

// Greeted notes that p has answered a greeting, at these addresses if there are any.
func (d *Directory) Greeted(p ring.Peer, given []ma.Multiaddr, asMember bool) {
	d.update(p, func(c *contact) {
		c.member = asMember
		if len(given) > 0 {
			c.given = slices.Clone(given[:min(len(given), MaxAddrs)])
		}
	})
}

// MarkHeard notes that a message has come from p.
func (d *Directory) MarkHeard(p ring.Peer, asMember bool) {
	d.update(p, func(c *contact) { c.heard, c.member = time.Now(), c.member || asMember })
}

// HeardFrom keeps a record that its owner sent. It replaces any other, because a
// clock that was set back makes a new record look old.
func (d *Directory) HeardFrom(p ring.Peer, signed []byte, shared scope.Scope) {
	if known := d.contact(p); bytes.Equal(known.record, signed) {
		d.update(p, func(c *contact) { c.shared = max(c.shared, shared) })
	} else if opened, err := openPeerRecord(p, signed); err == nil {
		d.update(p, func(c *contact) { c.record, c.seq, c.shared = signed, opened.Seq, shared })
	}
}

// HeardOf returns the addresses to try from a record that another peer passed on.
// It keeps only a newer record, so that replaying an old one erases nothing.
func (d *Directory) HeardOf(p ring.Peer, signed []byte, shared scope.Scope) ([]ma.Multiaddr, error) {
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

// SignedAddrs returns those addresses in p's record that are worth a dial from here,
// and whether there is a record.
func (d *Directory) SignedAddrs(p ring.Peer) (addrs []ma.Multiaddr, ok bool) {
	c := d.contact(p)
	opened, err := openPeerRecord(p, c.record)
	if err != nil {
		return nil, false
	}
	return dialable(opened.Addrs, c.shared), true
}

// Recall puts p's addresses back into the peerstore, for a dial.
func (d *Directory) Recall(p ring.Peer) {
	signed, _ := d.SignedAddrs(p)
	d.host.Peerstore().AddAddrs(peer.ID(p.ID()), slices.Concat(d.contact(p).given, signed), peerstore.TempAddrTTL)
}

// Locate answers another peer that asks where a third one is.
func (d *Directory) Locate(question *wire.Locate) *wire.Located {
	c := d.contact(ring.PeerOf(string(question.Peer)))
	if c.seq == question.KnownSeq {
		return &wire.Located{}
	}
	return &wire.Located{PeerRecord: c.record, Reach: c.shared}
}

// Mentioned notes that a peer has named others, and so may know where they are.
func (d *Directory) Mentioned(peers []ring.Peer, by ring.Peer) {
	if len(peers) == 0 {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, p := range peers {
		if last, _ := d.mentions.Get(p); p != by && last[0] != by {
			d.mentions.Add(p, Mentioners{by, last[0]})
		}
	}
}

// MentionersOf returns whom to ask first where p is.
func (d *Directory) MentionersOf(p ring.Peer) Mentioners {
	d.mu.Lock()
	defer d.mu.Unlock()
	last, _ := d.mentions.Peek(p)
	return last
}

// openPeerRecord returns the content of a record that p signed about itself.
func openPeerRecord(p ring.Peer, signed []byte) (*peer.PeerRecord, error) {
	var opened peer.PeerRecord
	envelope, err := record.ConsumeTypedEnvelope(signed, &opened)
	if err != nil {
		return nil, err
	}
	if opened.PeerID != peer.ID(p.ID()) || !opened.PeerID.MatchesPublicKey(envelope.PublicKey) {
		return nil, errors.New("it is not signed by the peer that it is about")
	}
	return &opened, nil
}

// dialable returns the addresses of a peer record that are worth a dial.
func dialable(addrs []ma.Multiaddr, shared scope.Scope) []ma.Multiaddr {
	addrs = shared.Filter(addrs)
	return addrs[:min(len(addrs), MaxAddrs)]
}
