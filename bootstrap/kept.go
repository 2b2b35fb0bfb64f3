package bootstrap

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/node/door"
	"github.com/skipgraph/skipgraph/overlay"
)

// The rows of a store that this package reads. Only the first is its own.
const (
	settingsMeta = "settings"
	peersMeta    = "peers"
)

// kept is what a datastore holds of one network's settings. They lie beside the records,
// so that a backup and an application's datastore have them too.
type kept struct {
	Choices choices `json:"choices"`
	// Binding is set while the peer is in that network. After it has left, the choices
	// are only the defaults for founding it again.
	Binding bool `json:"binding"`

	network string
	// idle is set if the peer has no records there and knows no member.
	idle bool
	// key is the public one, if the store is that of a private network.
	key peer.ID
}

// kept reads, and changes nothing.
func (s *storage) kept(ctx context.Context, network string, self peer.ID) (k kept, err error) {
	k.network = network
	if used, err := store.Exists(ctx, s.datastore, network); !used {
		return k, err
	}
	rows, err := store.Open(ctx, s.datastore, network)
	if err != nil {
		return k, err
	}
	text, err := rows.Meta(ctx, settingsMeta)
	if err != nil {
		return k, err
	}
	if text == nil {
		k.Binding = true
		k.Choices, err = s.inferChoices(ctx, rows, network, self)
	} else if err = json.Unmarshal(text, &k); err != nil {
		err = fmt.Errorf("%w at the settings of network %q (%w); restore it from a backup", store.ErrDamaged, network, err)
	}
	if err != nil {
		return k, err
	}
	if k.key, err = door.KeyIn(ctx, rows); err != nil {
		return k, err
	}
	k.idle, err = isIdle(ctx, rows)
	return k, err
}

// lastNetwork returns the network to open if the Config names none, and no way into one.
func (s *storage) lastNetwork(ctx context.Context) (string, error) {
	last := s.joined()
	if last.HasSettings() {
		// A folder that is yet to be migrated has no note of a later start in the default network.
		if used, err := store.Exists(ctx, s.datastore, overlay.DefaultNetwork); used || err != nil {
			return overlay.DefaultNetwork, err
		}
	}
	return cmp.Or(last.Network, overlay.DefaultNetwork), nil
}

func isIdle(ctx context.Context, rows *store.Store) (bool, error) {
	for _, err := range rows.All(ctx) {
		return false, err
	}
	for _, err := range rows.Entries(ctx, store.Shared) {
		return false, err
	}
	peers, err := rows.Meta(ctx, peersMeta)
	return len(peers) == 0, err
}

func (s *storage) keep(ctx context.Context, network string, k kept) error {
	if s.datastore == nil {
		return nil
	}
	text, err := json.Marshal(k)
	if err != nil {
		return err
	}
	rows, err := store.Open(ctx, s.datastore, network)
	if err != nil {
		return err
	}
	if old, err := rows.Meta(ctx, settingsMeta); err != nil || string(old) == string(text) {
		return err
	}
	return rows.SetMeta(ctx, settingsMeta, text)
}

// reserve comes before a node opens. It gives a new store its row of settings, empty,
// so that a start which then fails does not leave one that inferChoices would guess at.
func (s *storage) reserve(ctx context.Context, network string) error {
	if used, err := store.Exists(ctx, s.datastore, network); used || err != nil {
		return err
	}
	return s.keep(ctx, network, kept{})
}

// dropEmptyBuckets lets owner placement open the store of an idle peer that had hybrid
// placement. It leaves any other store alone.
func (s *storage) dropEmptyBuckets(ctx context.Context, network string) error {
	if used, err := store.Exists(ctx, s.datastore, network); !used {
		return err
	}
	rows, err := store.Open(ctx, s.datastore, network)
	if err != nil {
		return err
	}
	if progress, err := rows.Meta(ctx, bucketsMeta); len(progress) == 0 {
		return err
	}
	if idle, err := isIdle(ctx, rows); !idle || err != nil {
		return err
	}
	return bucket.Forget(ctx, rows)
}

// bind holds later starts to the settings, and has those that name no network open this one.
func (s *storage) bind(ctx context.Context, settings overlay.Settings) error {
	if err := s.keep(ctx, settings.Network, kept{Choices: choicesOf(settings), Binding: true}); err != nil {
		return err
	}
	return s.rememberNetwork(settings.Network)
}

// release undoes bind, for a peer that has left.
func (s *storage) release(ctx context.Context, settings overlay.Settings) error {
	if err := s.keep(ctx, settings.Network, kept{Choices: choicesOf(settings)}); err != nil {
		return err
	}
	return s.rememberRequest("")
}

// decided reports whether the settings are known, and need nobody to be asked.
func (k kept) decided() bool { return k.Binding && k.Choices.whole() }

// holds reports whether the peer would lose something by taking other settings.
func (k kept) holds() bool { return k.Binding && !k.idle }

// check refuses the choices of a Config that contradict the kept ones.
func (k kept) check(wanted choices) error {
	if flags := wanted.flagsAgainst(k.Choices); k.Binding && flags != "" {
		return k.cannotChange("drop " + flags)
	}
	return nil
}

func (k kept) cannotChange(remedy string) error {
	if k.key != "" && strings.Contains(remedy, "--replicas") {
		return wrongConfig{fmt.Errorf("the network %q was founded with %s; %s, and have an admin run `skipgraph settings replicas N`", k.network, k.Choices, remedy)}
	}
	return wrongConfig{fmt.Errorf("this peer's data is from the network %q with %s, and those settings cannot change; "+
		"%s, or found another network with --network and import the records there", k.network, k.Choices, remedy)}
}

// alone returns the settings of a peer that has no member to ask.
func (k kept) alone(wanted choices) overlay.Settings {
	return wanted.over(k.Choices.over(defaultSettings(k.network)))
}
