package overlay

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/node/access"
)

// ownSettingsMeta names the row with the settings that the options gave at the last start.
const ownSettingsMeta = "own-settings"

// Setting is one of a network's settings, as text.
type Setting struct{ Key, Value string }

// NetworkSettings returns those that [Node.SetNetworkSetting] can change, as they are in force at
// this node: the charter's in a private network, and otherwise the node's own.
func (n *Node) NetworkSettings() []Setting {
	s := n.inForce()
	return convert(access.SettingKeys, func(key string) Setting { return Setting{key, s.Get(key)} })
}

// SetNetworkSetting changes a setting for all peers of a private network, while it runs. Only an
// admin may. The keys are replicas, bucket-size, max-records-per-publisher, max-ttl,
// rebalance-after and recover-after, which are as the options of those names, and deny, which has
// the IDs of publishers whose records are refused and hidden, with commas between them.
func (n *Node) SetNetworkSetting(ctx context.Context, key, value string) error {
	_, err := administer(ctx, n, "settings", func(ctx context.Context) (none struct{}, err error) {
		if n.config.Replicas == 0 && isForBuckets(key) {
			return none, invalid(errors.New("this network has owner placement, which has no " + key))
		}
		n.visitMembers(ctx) // so that it beats what another admin has set
		entry, err := n.door.Credentials().Set(n.door.Charter(), key, value, time.Now())
		if err != nil {
			return none, invalid(err)
		}
		return none, n.amend(ctx, entry)
	})
	return err
}

func isForBuckets(key string) bool {
	return key == access.Replicas || key == access.BucketSize || key == access.RebalanceAfter || key == access.RecoverAfter
}

// ownSettings are those that the options give.
func (c *config) ownSettings() access.Settings {
	return access.Settings{
		Replicas: c.Replicas, BucketSize: c.BucketSize, MaxRecordsPerPublisher: c.maxPerPublisher,
		MaxTTL: c.maxTTL, RebalanceAfter: c.rebalanceAfter, RecoverAfter: c.recoverAfter,
	}
}

func (n *Node) inForce() access.Settings {
	own := n.config.ownSettings()
	if n.door == nil {
		return own
	}
	own.RecoverAfter = 0 // the other hosts would refuse, unless the charter says so too
	s := n.door.Charter().Over(own)
	if own.Replicas == 0 {
		s.Replicas, s.BucketSize = 0, 0
	}
	return s
}

// settings returns those in force, in the index's terms.
func (n *Node) settings() records.Settings {
	s := n.inForce()
	return records.Settings{
		Replicas: s.Replicas, BucketSize: s.BucketSize, RebalanceAfter: s.RebalanceAfter, RecoverAfter: s.RecoverAfter,
		MaxPerPublisher: s.MaxRecordsPerPublisher, MaxTTL: s.MaxTTL, Denied: convert(s.Deny, peerOf),
	}
}

// adoptOwnSettings puts into the charter each option that an admin gives for the first time, or
// has changed since its last start. So no member is weaker than the founder, and an option that
// stays as it was does not undo what an admin has set since.
func (n *Node) adoptOwnSettings() error {
	before, _, err := store.LoadJSON[map[string]string](n.life, n.store, ownSettingsMeta)
	if err != nil {
		return err
	}
	own, now := n.config.ownSettings(), map[string]string{}
	defaults := access.Settings{Replicas: own.Replicas, RebalanceAfter: DefaultRebalanceAfter}
	if n.config.joinOnly || own.BucketSize == DefaultBucketSize { // a joiner's is that of the member that it asked
		defaults.BucketSize = own.BucketSize
	}
	isAdmin := n.door.May(n.host.ID(), access.Administer) == nil
	for _, key := range access.SettingKeys {
		now[key] = own.Get(key)
		if now[key] == cmp.Or(before[key], defaults.Get(key)) || key == access.Replicas {
			continue
		}
		if !isAdmin {
			n.log.Warn("in a private network an admin decides this setting for all; this peer's own counts only until then", "setting", key)
			continue
		}
		entry, err := n.door.Credentials().Set(n.door.Charter(), key, now[key], time.Now())
		if err = cmp.Or(err, n.door.Amend(n.life, entry)); err != nil {
			return err
		}
	}
	if maps.Equal(before, now) {
		return nil
	}
	return store.SaveJSON(n.life, n.store, ownSettingsMeta, now)
}
