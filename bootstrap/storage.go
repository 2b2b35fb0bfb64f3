package bootstrap

import (
	"context"
	"errors"
	"io"
	"maps"
	"reflect"
	"sync"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/overlay"
)

// storage is what outlives the process: with no data folder, nothing.
type storage struct {
	folder    *folder.Folder     // or nil
	key       crypto.PrivKey     // nil for a new identity
	datastore datastore.Batching // nil for memory

	mu     sync.Mutex
	memory folder.Memory
}

func openStorage(cfg Config) (s *storage, err error) {
	s = &storage{datastore: cfg.Datastore}
	if cfg.Dir == "" {
		return s, nil
	}
	if s.folder, err = folder.Dir(cfg.Dir).Open(); err != nil {
		return nil, err
	}
	if s.memory, err = s.folder.Memory(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.key = s.folder.Key()
	if s.datastore == nil {
		s.datastore = s.folder.Datastore()
	}
	return s, nil
}

func (s *storage) Close() error {
	if s.folder == nil {
		return nil
	}
	return s.folder.Close()
}

// health ends, with the cause, when the folder's store fails.
func (s *storage) health() context.Context {
	if s.folder == nil {
		return context.Background()
	}
	return s.folder.Health()
}

func (s *storage) backup(ctx context.Context, w io.Writer) error {
	if s.folder == nil || s.datastore != s.folder.Datastore() {
		return errors.New("only a peer that keeps its records in a data folder can be backed up")
	}
	return s.folder.Backup(ctx, w)
}

func (s *storage) update(change func(*folder.Memory)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.memory
	change(&s.memory)
	if s.folder == nil || reflect.DeepEqual(before, s.memory) {
		return nil
	}
	return s.folder.Remember(s.memory)
}

func (s *storage) ports() map[string]int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.memory.Ports)
}

func (s *storage) rememberPorts(ports map[string]int) error {
	return s.update(func(m *folder.Memory) { m.Ports = ports })
}

// network returns the settings of the network that the same request last led to.
func (s *storage) network(asked string) (_ overlay.Settings, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	j := s.memory.Joined
	return overlay.Settings{
		Network: j.Network, Replicas: j.Replicas, Alphabet: j.Alphabet, Successors: j.Successors,
		NamesUnderPublisher: j.NamesUnderPublisher, BucketSize: j.BucketSize,
	}, j.Asked == asked
}

func (s *storage) rememberNetwork(asked string, n overlay.Settings) error {
	return s.update(func(m *folder.Memory) {
		m.Joined = folder.Joined{
			Asked: asked, Network: n.Network, Replicas: n.Replicas, Alphabet: n.Alphabet, Successors: n.Successors,
			NamesUnderPublisher: n.NamesUnderPublisher, BucketSize: n.BucketSize,
		}
	})
}

func (s *storage) forgetNetwork() error {
	return s.update(func(m *folder.Memory) { m.Joined = folder.Joined{} })
}
