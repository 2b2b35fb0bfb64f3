// Package signature makes signatures quickly, and checks many at once.
//
// A batch of Ed25519 signatures can be checked only by the cofactored equation, which
// accepts a few crafted signatures that Go's own check rejects. So the rule is that of ZIP 215,
// here as in [protocol.Record.Verify], and every peer gets one answer.
package signature

import (
	"runtime"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519/extra/cache"

	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// ed25519Prefix begins a peer ID that embeds such a key: an identity multihash of libp2p's encoding.
	ed25519Prefix = "\x00\x24\x08\x01\x12\x20"
	// A batch of leastShare is worth a goroutine, and one above mostShare gains no more.
	leastShare, mostShare = 64, 1024
	cachedKeys            = 1024
)

var (
	options = &ed25519.Options{Verify: ed25519.VerifyOptionsZIP_215}
	keys    = cache.NewVerifier(cache.NewLRUCache(cachedKeys))
)

// VerifyAll reports whether each of the records was signed for the network by its
// publisher. They must be well formed, as those from [protocol.ParseBody] are.
func VerifyAll(network string, records []protocol.Record) bool {
	size := min(max(len(records)/runtime.GOMAXPROCS(0)+1, leastShare), mostShare)
	var next atomic.Int64
	var forged atomic.Bool
	work := func() {
		for from := int(next.Add(int64(size))) - size; from < len(records); from = int(next.Add(int64(size))) - size {
			if !verifyBatch(network, records[from:min(from+size, len(records))]) {
				forged.Store(true)
			}
		}
	}
	var others sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), (len(records)+size-1)/size) - 1 {
		others.Go(work)
	}
	work()
	others.Wait()
	return !forged.Load()
}

func verifyBatch(network string, records []protocol.Record) bool {
	sum := newEquation(len(records))
	for _, r := range records {
		key, embedded := strings.CutPrefix(string(r.Publisher), ed25519Prefix)
		switch {
		case !embedded || len(key) != ed25519.PublicKeySize || len(r.PublicKey) > 0:
			if r.Verify(network) != nil {
				return false
			}
		case len(records) == 1:
			return keys.VerifyWithOptions([]byte(key), r.SignedBytes(network), r.Signature, options)
		case !sum.add(key, r.SignedBytes(network), r.Signature):
			return false
		}
	}
	return sum.holds()
}
