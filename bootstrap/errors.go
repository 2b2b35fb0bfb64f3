package bootstrap

import (
	"errors"

	"github.com/skipgraph/skipgraph/internal/node/greet"
)

// ErrConfig is matched, with [errors.Is], by each error of [Open] and [Peer.WaitReady]
// that trying again will not cure: the Config is wrong in itself, or at odds with the
// data folder's network, or with that of every peer in Join.
var ErrConfig = errors.New("wrong configuration")

// ErrOpenOrPrivate is the [ErrConfig] of a peer that is to find members by the network's name, and
// has neither a ticket nor a saved network. Founding in silence would split an application's users.
var ErrOpenOrPrivate = errors.New("set Config.Open to meet whoever uses this network's name, or Config.Private to found a network of one's own, or give a ticket in Config.Join")

// wrongConfig marks an error as an [ErrConfig], and keeps its text.
type wrongConfig struct{ error }

func (e wrongConfig) Unwrap() []error { return []error{e.error, ErrConfig} }

// mayRelent reports whether a contact may yet admit a peer that changes nothing: it
// may be upgraded, or add the peer to its list.
func mayRelent(refusal error) bool {
	_, version := errors.AsType[*greet.VersionError](refusal)
	return version || errors.Is(refusal, greet.ErrExcluded)
}
