package bootstrap

import (
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/node/discover"
)

// Rendezvous is the name under which a network's members advertise themselves.
func Rendezvous(network string) string { return discover.Rendezvous(network) }

// search searches a source once for Open, and then for as long as the peer lives.
func (j *joiner) search(source discover.Source) {
	var searcher *discover.Searcher
	cfg := discover.Config{Host: j.host, Joiner: j, Waits: j.waits, Client: j.plan.Client, Key: j.decider.entry.id}
	if network := j.decider.network; network != "" && !j.decider.entry.founds {
		searcher = discover.NewSearcher(j.tasks.Ctx, source, network, cfg)
		j.lookFirst(searcher)
	}
	j.tried()
	// A peer must not advertise before it has a node to answer with.
	if needsNode := !j.plan.Client || searcher == nil; needsNode && j.waitOpened() != nil {
		return
	}
	if searcher == nil {
		searcher = discover.NewSearcher(j.tasks.Ctx, source, j.node.Status().Network, cfg)
	}
	searcher.Run()
}

// lookFirst searches once. A search that fails says nothing of who is there, and a
// source that has just come back may not have heard from the members yet. So after a
// failure it goes on until a member answers, or the time for the first look is over.
func (j *joiner) lookFirst(searcher *discover.Searcher) {
	if searcher.Look() == nil {
		return
	}
	for round := 0; ; round++ {
		select {
		case <-time.After(eagerRetry.After(round)):
			_ = searcher.Look() // it reports its own failure
		case <-j.looked.Done():
			return
		case <-j.opened.Done():
			return
		case <-j.tasks.Ctx.Done():
			return
		}
	}
}

var errStranger = errors.New("it advertises the name, but does not serve that network")

// JoinCandidate joins a peer that a discovery has found, if it serves the network.
func (j *joiner) JoinCandidate(info peer.AddrInfo, network string) error {
	served, err := j.ask(j.tasks.Ctx, info)
	if err != nil {
		j.noteDismissal(err)
		return err
	}
	i := slices.Index(namesOf(served), network)
	if i < 0 {
		return errStranger
	}
	if err := j.offer(info.ID, served[i], false); err != nil {
		return err
	}
	return j.enter(info, func() bool { return j.Alone() || !slices.Contains(j.node.Status().Known, info.ID) })
}
