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

	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/node/keyring"
)

// storage is what outlives the process: with no data folder, nothing.
type storage struct {
	folder    *folder.Folder     // or nil
	key       crypto.PrivKey     // nil for a new identity
	datastore datastore.Batching // nil for memory

	mu      sync.Mutex
	memory  folder.Memory
	keyring keyring.Keyring
}

func openStorage(cfg Config) (s *storage, err error) {
	s = &storage{datastore: store.Locked(cfg.Datastore)}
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

// usesFolder reports whether the records are in the data folder.
func (s *storage) usesFolder() bool { return s.folder != nil && s.datastore == s.folder.Datastore() }

func (s *storage) backup(ctx context.Context, w io.Writer) error {
	if !s.usesFolder() {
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

func (s *storage) joined() folder.Joined {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.memory.Joined
}

// rememberNetwork keeps the request that led there, if the network is the same.
func (s *storage) rememberNetwork(name string) error {
	return s.update(func(m *folder.Memory) {
		joined := folder.Joined{Network: name}
		if m.Joined.Network == name {
			joined.Asked = m.Joined.Asked
		}
		m.Joined = joined
	})
}

func (s *storage) rememberRequest(request string) error {
	return s.update(func(m *folder.Memory) { m.Joined.Asked = request })
}
