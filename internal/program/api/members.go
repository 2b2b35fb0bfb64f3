package api

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"golang.org/x/sync/errgroup"

	"github.com/skipgraph/skipgraph/internal/node/release"
	"github.com/skipgraph/skipgraph/overlay"
)

// roster has the routes about other peers: the members, and the publishers.
type roster struct{ server *Server }

func (ro roster) peers(w http.ResponseWriter, r *request) error {
	if r.has("id") {
		return ro.findPeer(w, r)
	}
	loads, loadsErr := ro.server.node.Loads(r.ctx)
	coverage, err := coverageOf(loadsErr)
	if err != nil {
		return err
	}
	n := ro.server.node.Status()
	// Loads learns of a member from that member's anchor, so it omits the silent ones.
	silent := n.Suspects
	if partial, ok := errors.AsType[*overlay.PartialError](loadsErr); ok {
		silent = slices.Concat(silent, partial.Peers)
	}
	for _, id := range silent {
		if _, listed := loads[id]; !listed {
			loads[id] = -1
		}
	}
	members := convert(slices.Sorted(maps.Keys(loads)), func(id peer.ID) Member {
		if loads[id] < 0 {
			return Member{ID: id.String(), Health: Silent}
		}
		return Member{ID: id.String(), Self: id == n.ID, Health: Healthy, Hosted: new(loads[id])}
	})
	gone := slices.DeleteFunc(n.Lost, func(id peer.ID) bool { _, listed := loads[id]; return listed })
	dead := convert(gone, func(id peer.ID) Member { return Member{ID: id.String(), Health: Dead} })
	for _, mismatch := range ro.server.hostStatus().Mismatches {
		if i := slices.IndexFunc(dead, func(m Member) bool { return m.ID == mismatch.ID }); i >= 0 {
			dead[i].Reason = mismatch.Reason
		}
	}
	if r.flag("long") {
		ro.addContacts(r.ctx, members)
	}
	return writeJSON(w, Peers{Peers: members, Lost: dead, Coverage: coverage})
}

func (ro roster) addContacts(ctx context.Context, members []Member) {
	const atOnce = 16
	var lookups errgroup.Group
	lookups.SetLimit(atOnce)
	for i := range members {
		lookups.Go(func() error {
			id, _ := peer.Decode(members[i].ID)
			info, _ := ro.server.node.FindPeer(ctx, id) // an empty contact says it
			members[i].Contact = contactOf(info, members[i].Self)
			return nil
		})
	}
	_ = lookups.Wait()
}

// findPeer answers with one peer, which may be a client. It does not ask for its load.
func (ro roster) findPeer(w http.ResponseWriter, r *request) error {
	info, err := ro.server.node.FindPeer(r.ctx, r.id)
	if err != nil {
		return err
	}
	self := r.id == ro.server.node.Status().ID
	found := Member{ID: r.id.String(), Self: self, Health: Healthy, Contact: contactOf(info, self)}
	if info.RoundTrip == 0 {
		found.Health = Silent
	}
	return writeJSON(w, Peers{Peers: []Member{found}, Lost: []Member{}, Coverage: Coverage{Missing: []string{}}})
}

func contactOf(info overlay.PeerInfo, self bool) Contact {
	if self { // libp2p keeps the agent versions only of other peers
		info.Release = release.Agent()
	}
	addrs, _ := peer.AddrInfoToP2pAddrs(&info.AddrInfo) // it fails for the empty ID, which has none
	c := Contact{Addrs: convert(addrs[:min(len(addrs), len(info.Addrs))], ma.Multiaddr.String), Release: info.Release}
	c.LastContact = info.LastContact.UTC().Truncate(time.Millisecond)
	if info.RoundTrip > 0 {
		c.RoundTrip = new(float64(info.RoundTrip.Microseconds()) / 1000)
	}
	return c
}

func usageOf(u overlay.Usage) Usage {
	return Usage{Publisher: u.Publisher.String(), Records: u.Records, Tombstones: u.Tombstones, Bytes: u.Bytes, Denied: u.Denied}
}

func (ro roster) publishers(w http.ResponseWriter, _ *request) error {
	return writeJSON(w, Publishers{convert(ro.server.node.Usage(), usageOf)})
}

func (ro roster) evict(w http.ResponseWriter, r *request) error {
	if len(r.query.Publishers) != 1 {
		return &Error{Invalid, "give one publisher"}
	}
	if r.query.Publishers[0].PeerID() == ro.server.node.Status().ID {
		return &Error{Refused, "that is this peer's own ID; withdraw its records with `skipgraph delete --prefix`"}
	}
	r.patience.Stop() // it waits for the disk alone
	freed, err := ro.server.node.Evict(r.ctx, r.query.Publishers[0].PeerID())
	if err != nil {
		return err
	}
	return writeJSON(w, usageOf(freed))
}
