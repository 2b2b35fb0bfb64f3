// Package twins detects two peers that run with one key, as on copies of one data folder,
// and stops the later one.
package twins

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Applications set the level of everything below the node under this one name.
var log = logging.Logger("skipgraph/streams")

// ErrDuplicateIdentity is why the later of two peers with one key stops.
var ErrDuplicateIdentity = errors.New("this peer's identity is in use twice: a peer with the same key started earlier, so this one has stopped reading and writing; " +
	"stop it, and either give it a new data folder or key, or stop the other one and start this one again")

// Instance is one run of a peer in a network. Two that share a key cannot connect to
// each other, so a witness carries their statements across. Only a holder of the key
// can make one, and so the witness need not be trusted.
//
// A statement that names this run's random ID was made after this run began. An
// earlier run that has ended, as before a restart, cannot have made one.
type Instance struct {
	id      uint64
	started int64
	secret  []byte // nil if the host does not give its key out
	network string
	// announce sends this run's addresses out again.
	announce func()

	standing context.Context // ends when this run gives way
	giveWay  context.CancelCauseFunc

	mu sync.Mutex
	// outlasted is the latest run that is known to have given way to this one.
	outlasted wire.Instance
}

// NewInstance begins a run. It calls announce when a twin has given way to it.
func NewInstance(key crypto.PrivKey, s wire.Settings, announce func()) *Instance {
	// An ID of 0 would mean none.
	in := &Instance{id: rand.Uint64() | 1, started: time.Now().UnixNano(), network: s.Network, announce: announce}
	in.standing, in.giveWay = context.WithCancelCause(context.Background())
	if key != nil {
		if raw, err := key.Raw(); err == nil {
			in.secret = authenticate(raw, "skipgraph instance "+s.Fingerprint())
		}
	}
	return in
}

func authenticate(key []byte, text string) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(text))
	return mac.Sum(nil)
}

func (in *Instance) mac(s *wire.Instance) []byte {
	return authenticate(in.secret, fmt.Sprintf("%d %d %d %t", s.ID, s.Started, s.Heard, s.Stopped))
}

// compareStarts orders runs in a way that both agree on, whatever their clocks say.
func compareStarts(a, b *wire.Instance) int {
	return cmp.Or(cmp.Compare(a.Started, b.Started), cmp.Compare(a.ID, b.ID))
}

// outlast reports whether it is news that a run has given way, so that a replay costs nothing.
func (in *Instance) outlast(other *wire.Instance) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	news := compareStarts(&in.outlasted, other) < 0
	if news {
		in.outlasted = *other
	}
	return news
}

// Standing ends, with ErrDuplicateIdentity as its cause, on proof that a peer with the
// same key started earlier and ran beside this one.
func (in *Instance) Standing() context.Context { return in.standing }

// AnswerWitness takes in another run's statement, if there is one, and returns this run's.
func (in *Instance) AnswerWitness(other *wire.Instance) *wire.Instance {
	if in.secret == nil {
		return nil
	}
	own := &wire.Instance{ID: in.id, Started: in.started}
	if other != nil && other.ID != in.id && hmac.Equal(other.MAC, in.mac(other)) {
		if own.Heard = other.ID; other.Heard == in.id {
			in.settleDuplicate(own, other)
		}
	}
	own.Stopped = in.standing.Err() != nil
	own.MAC = in.mac(own)
	return own
}

func (in *Instance) settleDuplicate(own, other *wire.Instance) {
	since := time.Unix(0, other.Started).UTC().Format(time.RFC3339)
	switch {
	case in.standing.Err() != nil:
	case other.Stopped:
		if in.outlast(other) {
			log.Errorw("this peer's identity is in use twice; the other peer has stopped itself, and needs a new data folder or key", "network", in.network, "other_started", since)
			in.announce() // Members have taken the other's addresses for this peer's.
		}
	case compareStarts(other, own) < 0:
		in.giveWay(ErrDuplicateIdentity)
		log.Errorw(ErrDuplicateIdentity.Error(), "network", in.network, "other_started", since)
	}
}
