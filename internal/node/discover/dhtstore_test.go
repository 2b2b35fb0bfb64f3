package discover

import (
	"crypto/sha256"
	"fmt"
	"runtime"
	"testing"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func multihashOf(kind string, i int) []byte {
	sum := sha256.Sum256(fmt.Append(nil, kind, i))
	return append([]byte{0x12, sha256.Size}, sum[:]...)
}

func providerNumber(i int) peer.AddrInfo {
	ip := fmt.Sprintf("/ip4/11.%d.%d.%d", byte(i>>16), byte(i>>8), byte(i))
	return peer.AddrInfo{ID: peer.ID(multihashOf("peer", i)), Addrs: []ma.Multiaddr{ma.StringCast(ip + "/tcp/4001"), ma.StringCast(ip + "/udp/4001/quic-v1")}}
}

// dhtServer is a peer's DHT. Its methods make the calls that kad-dht's handlers make.
type dhtServer struct {
	t   testing.TB
	kad *dht.IpfsDHT
}

func newDHTServer(t testing.TB) dhtServer {
	h, err := libp2p.New(libp2p.ListenAddrStrings(testnet.Loopback))
	must(t, err)
	t.Cleanup(func() { must(t, h.Close()) })
	kad, err := newKademlia(h, DHTConfig{}, true)
	must(t, err)
	t.Cleanup(func() { must(t, kad.Close()) })
	return dhtServer{t, kad}
}

func (s dhtServer) offer(key, provider int) {
	must(s.t, s.kad.ProviderStore().AddProvider(s.t.Context(), multihashOf("key", key), providerNumber(provider)))
}

func (s dhtServer) lookup(key int) []peer.AddrInfo {
	found, err := s.kad.ProviderStore().GetProviders(s.t.Context(), multihashOf("key", key))
	must(s.t, err)
	return found
}

// unflushed is how many records kad-dht may hold before it writes them.
const unflushed = 256

func TestProviderRecordsAreBounded(t *testing.T) {
	t.Parallel()
	s := newDHTServer(t)
	kept := func(from, to, step int) (n int) {
		for key := from; key < to; key += step {
			n += step * len(s.lookup(key))
		}
		return n
	}
	within := func(what string, got, least, most int) {
		t.Helper()
		if got < least || got > most {
			t.Fatalf("%d %s, want %d to %d", got, what, least, most)
		}
	}

	s.offer(0, 0)
	s.lookup(0) // which a cache would keep
	for provider := range 1000 {
		s.offer(0, provider)
	}
	within("providers of one key", len(s.lookup(0)), 100, 100+unflushed)

	for key := 1; key <= 5000; key++ {
		s.offer(key, -1)
	}
	within("records of one provider", kept(1, 5001, 1), 4096, 4096+unflushed)

	const first, last = 10_000, 90_000
	for i := first; i < last; i++ {
		s.offer(i, i)
	}
	within("records", kept(first, last, 100), 55_000, 60_000)
	within("of the oldest records", kept(0, 5001, 100), 0, 0)
	within("addresses of the newest provider", len(s.lookup(last - 1)[0].Addrs), 2, 2)
	within("addresses of an old provider", len(s.lookup(last - 20_000)[0].Addrs), 0, 0)
	within("peers in the host's peerstore", len(s.kad.Host().Peerstore().PeersWithAddrs()), 0, 1)
}

func TestValuesAreBounded(t *testing.T) {
	s := newDHTStore(valueBytes)
	for i := range 100 {
		for range 2 { // a rewrite takes no more room
			must(t, s.Put(t.Context(), datastore.NewKey(fmt.Sprint("/ipns/", i)), make([]byte, 1<<20-1<<10)))
		}
	}
	results, err := s.Query(t.Context(), query.Query{Prefix: "/ipns"})
	must(t, err)
	entries, err := results.Rest()
	must(t, err)
	if len(entries) != 8 || entries[0].Key != "/ipns/92" {
		t.Errorf("%d values of 1 MiB are kept, want the last 8", len(entries))
	}
}

// Each record has a provider of its own, which costs most. A lookup runs on one
// goroutine and waits for nothing, so its time is processor time.
func BenchmarkAMillionProviderRecords(b *testing.B) {
	const records, popular = 1_000_000, -1
	memory := func() (heap, system float64) {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc) / 1e6, float64(m.Sys) / 1e6
	}
	s := newDHTServer(b)
	heapBefore, systemBefore := memory()
	for i := range records {
		if s.offer(i, i); i%20 == 0 {
			s.offer(popular, i)
		}
	}
	heap, system := memory()
	for name, key := range map[string]int{"one provider": records - 1, "most providers": popular, "none": records} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				s.lookup(key)
			}
			b.ReportMetric(heap-heapBefore, "MB-live")
			b.ReportMetric(system-systemBefore, "MB-from-OS")
		})
	}
}
