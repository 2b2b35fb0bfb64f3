package discover

import (
	"context"
	"math"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	lruv1 "github.com/hashicorp/golang-lru/simplelru"
	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/tidwall/btree"
)

// What a DHT server keeps for others. Each record has 20 servers, and its owner
// sends it again, so one server may forget.
const (
	providerBytes   = 16 << 20
	valueBytes      = 8 << 20
	entryOverhead   = 160 // of the two indexes
	providersPerKey = maxCandidates
	// recordsPerProvider keeps one provider from pushing out all the others.
	recordsPerProvider = 4096

	addressedProviders = 8192
	providerAddrBytes  = 1 << 10
)

// withBoundedStores returns the host and options for a DHT whose memory, and time for
// a lookup, do not grow with what it is offered. kad-dht's default is a map without
// a bound, which each lookup copies.
func withBoundedStores(h host.Host) (host.Host, []dht.Option) {
	addrs, _ := lru.New[peer.ID, [][]byte](addressedProviders) // the size is positive
	return dhtHost{h, providerBook{h.Peerstore(), addrs}}, []dht.Option{
		dht.ProviderDatastore(newDHTStore(providerBytes)), dht.ValueDatastore(newDHTStore(valueBytes)),
		dht.ProviderManagerOpts(records.Cache(noCache{}), records.ProviderAddrTTL(providerAddrTTL)),
	}
}

// dhtStore is a datastore in memory that forgets what was written longest ago.
type dhtStore struct {
	mu      sync.Mutex
	room    int // in bytes
	entries *simplelru.LRU[string, dhtEntry]
	keys    btree.Set[string]
	writes  uint64
	// provided counts the records of each provider.
	provided map[string]int
}

type dhtEntry struct {
	value   []byte
	written uint64
}

func newDHTStore(bytes int) *dhtStore {
	s := &dhtStore{room: bytes, provided: map[string]int{}}
	s.entries, _ = simplelru.NewLRU(math.MaxInt, s.forget) // the size is positive
	return s
}

// splitProviderKey takes apart /providers/KEY/PROVIDER.
func splitProviderKey(key string) (prefix, provider string, ok bool) {
	prefix, provider = path.Split(key)
	return prefix, provider, strings.HasPrefix(key, records.ProvidersKeyPrefix)
}

// forget follows every removal from entries.
func (s *dhtStore) forget(key string, e dhtEntry) {
	s.keys.Delete(key)
	s.room += len(key) + len(e.value) + entryOverhead
	if _, provider, ok := splitProviderKey(key); ok {
		if s.provided[provider]--; s.provided[provider] == 0 {
			delete(s.provided, provider)
		}
	}
}

func (s *dhtStore) Put(_ context.Context, k datastore.Key, value []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := k.String()
	s.entries.Remove(key)
	if prefix, provider, ok := splitProviderKey(key); ok {
		if s.provided[provider] >= recordsPerProvider {
			return nil // an error would fail the other providers' records in its batch
		}
		s.provided[provider]++
		s.makeRoomUnder(prefix)
	}
	s.writes++
	s.entries.Add(key, dhtEntry{slices.Clone(value), s.writes})
	s.keys.Insert(key)
	for s.room -= len(key) + len(value) + entryOverhead; s.room < 0; {
		s.entries.RemoveOldest()
	}
	return nil
}

func (s *dhtStore) makeRoomUnder(prefix string) {
	count, oldest, written := 0, "", uint64(math.MaxUint64)
	s.scan(prefix, func(key string, e dhtEntry) {
		if count++; e.written < written {
			oldest, written = key, e.written
		}
	})
	if count >= providersPerKey {
		s.entries.Remove(oldest)
	}
}

func (s *dhtStore) scan(prefix string, visit func(string, dhtEntry)) {
	s.keys.Ascend(prefix, func(key string) bool {
		if !strings.HasPrefix(key, prefix) {
			return false
		}
		e, _ := s.entries.Peek(key)
		visit(key, e)
		return true
	})
}

func (s *dhtStore) Query(_ context.Context, q query.Query) (query.Results, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var found []query.Entry
	s.scan(strings.TrimSuffix(q.Prefix, "/")+"/", func(key string, e dhtEntry) {
		found = append(found, query.Entry{Key: key, Value: e.value, Size: len(e.value)})
	})
	return query.NaiveQueryApply(q, query.ResultsWithEntries(q, found)), nil
}

func (s *dhtStore) Get(_ context.Context, key datastore.Key) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e, ok := s.entries.Peek(key.String()); ok {
		return e.value, nil
	}
	return nil, datastore.ErrNotFound
}

func (s *dhtStore) Delete(_ context.Context, key datastore.Key) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.entries.Remove(key.String())
	return nil
}

func (s *dhtStore) Has(ctx context.Context, key datastore.Key) (bool, error) {
	return datastore.GetBackedHas(ctx, s, key)
}

func (s *dhtStore) GetSize(ctx context.Context, key datastore.Key) (int, error) {
	return datastore.GetBackedSize(ctx, s, key)
}

func (s *dhtStore) Batch(context.Context) (datastore.Batch, error) {
	return datastore.NewBasicBatch(s), nil
}

func (*dhtStore) Sync(context.Context, datastore.Key) error { return nil }

func (*dhtStore) Close() error { return nil }

// noCache replaces kad-dht's cache, in which a key's providers grow without a bound.
// kad-dht calls no other method.
type noCache struct{ lruv1.LRUCache }

func (noCache) Add(_, _ any) bool { return false }

func (noCache) Get(any) (any, bool) { return nil, false }

// providerAddrTTL differs from every other TTL, which is how providerBook knows a
// provider's addresses.
const providerAddrTTL = amino.DefaultProviderAddrTTL + time.Nanosecond

// providerBook keeps providers' addresses out of the host's peerstore. That one takes
// a million, and then refuses those of members too.
type providerBook struct {
	peerstore.Peerstore
	providers *lru.Cache[peer.ID, [][]byte]
}

func (b providerBook) AddAddrs(id peer.ID, addrs []ma.Multiaddr, ttl time.Duration) {
	if ttl != providerAddrTTL {
		b.Peerstore.AddAddrs(id, addrs, ttl)
		return
	}
	const sliceOverhead = 32
	var kept [][]byte
	size := 0
	for _, addr := range addrs {
		raw := addr.Bytes()
		if size += len(raw) + sliceOverhead; size <= providerAddrBytes {
			kept = append(kept, raw)
		}
	}
	b.providers.Add(id, kept)
}

func (b providerBook) PeerInfo(id peer.ID) peer.AddrInfo {
	info := b.Peerstore.PeerInfo(id)
	kept, _ := b.providers.Peek(id)
	for _, raw := range kept {
		if addr, err := ma.NewMultiaddrBytes(raw); err == nil && !ma.Contains(info.Addrs, addr) {
			info.Addrs = append(info.Addrs, addr)
		}
	}
	return info
}

type dhtHost struct {
	host.Host
	book providerBook
}

func (h dhtHost) Peerstore() peerstore.Peerstore { return h.book }
