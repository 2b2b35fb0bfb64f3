package bootstrap

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/node/background"
	"github.com/skipgraph/skipgraph/internal/node/folder"
)

// A data folder that has lost its store looks like a new one to the node, which would found a
// network and give complete answers from it, while the real one goes on elsewhere. Only the
// folder's other files can tell the two apart.

const (
	wipedTopic = "wiped store"
	// wipedPoll is how soon the status stops asking for members, once one has come.
	wipedPoll = time.Second / 4
)

// noteWipe comes before any write to the store, which would hide the loss from the next start.
// A folder names its network only once the store has it, so a first start that failed is no loss.
func (s *storage) noteWipe(ctx context.Context) error {
	network := s.joined().Network
	if !s.usesFolder() || network == "" || s.isWiped(network) {
		return nil
	}
	if used, err := store.Exists(ctx, s.datastore, network); used || err != nil {
		return err
	}
	return s.update(func(m *folder.Memory) { m.Wiped = append(slices.Clone(m.Wiped), network) })
}

// isWiped reports whether the folder has lost its store of a network, and has not been ready there since.
func (s *storage) isWiped(network string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Contains(s.memory.Wiped, network)
}

func (s *storage) forgetWipe(network string) error {
	return s.update(func(m *folder.Memory) {
		m.Wiped = slices.DeleteFunc(slices.Clone(m.Wiped), func(name string) bool { return name == network })
	})
}

// followWipe says why a peer that has lost its store serves nothing, until a member or a recovery ends that.
func (p *Peer) followWipe() {
	status, tasks := p.Node.Status(), p.joiner.tasks
	// A client is ready with nothing in its store, and may be a host at its next start.
	if status.Client || !p.storage.isWiped(status.Network) {
		return
	}
	if status.Replicas > 0 {
		p.waits.Set(wipedTopic, fmt.Sprintf("waiting for the members of %q, since this data folder has lost its store; "+
			"reads are partial and writes pending until one finds this peer, or is given with --join; "+
			"if this was the only machine, restore a backup, or begin anew with `skipgraph recover`", status.Network))
	}
	tasks.Go(func() {
		for s := status; !s.Ready && len(s.Known) == 0; s = p.Node.Status() {
			if !background.Sleep(tasks.Ctx, wipedPoll) {
				return
			}
		}
		p.waits.Set(wipedTopic, "")
		if p.Node.WaitReady(tasks.Ctx) != nil {
			return
		}
		if err := p.storage.forgetWipe(status.Network); err != nil {
			log.Warnw("the next start will again say that the store was lost", "err", err)
		}
	})
}
