package contacts

import (
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

// AddressBook returns the peers, and how to reach them, for LoadAddressBook.
func (d *Directory) AddressBook(peers []ring.Peer) []byte {
	var book pb.AddressBook
	for _, p := range peers {
		c := d.contact(p)
		entry := &pb.Contact{Peer: []byte(p.ID()), PeerRecord: c.record, Reach: pb.Reach(c.shared)}
		if c.record == nil && len(c.given) == 0 {
			c.given = d.host.Peerstore().Addrs(peer.ID(p.ID()))
		}
		for _, addr := range c.given[:min(len(c.given), MaxAddrs)] {
			entry.Addrs = append(entry.Addrs, addr.Bytes())
		}
		book.Contacts = append(book.Contacts, entry)
	}
	encoded, _ := proto.Marshal(&book) // Only a string that is not UTF-8 could fail, and it has none.
	return encoded
}

// LoadAddressBook learns the addresses in a book, and returns its peers in order.
// It dials nobody.
func (d *Directory) LoadAddressBook(encoded []byte) ([]ring.Peer, error) {
	var book pb.AddressBook
	if err := proto.Unmarshal(encoded, &book); err != nil {
		return nil, fmt.Errorf("reading the remembered peers: %w", err)
	}
	peers := make([]ring.Peer, 0, len(book.Contacts))
	for _, entry := range book.Contacts {
		p := ring.PeerOf(string(entry.Peer))
		if p.IsZero() || peer.ID(p.ID()) == d.host.ID() {
			continue
		}
		// A peer whose addresses are unreadable may still be found through others.
		_, _ = d.HeardOf(p, entry.PeerRecord, min(scope.Scope(entry.Reach), scope.Loopback))
		var given []ma.Multiaddr
		for _, b := range entry.Addrs {
			if addr, err := ma.NewMultiaddrBytes(b); err == nil {
				given = append(given, addr)
			}
		}
		d.update(p, func(c *contact) { c.given = given })
		d.Recall(p)
		peers = append(peers, p)
	}
	return peers, nil
}
