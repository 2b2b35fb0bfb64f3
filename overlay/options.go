package overlay

import (
	"cmp"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/protocol"
)

// DefaultBucketSize is the size that suits most networks: see [WithBuckets].
const DefaultBucketSize = 256

// DefaultRebalanceAfter outlasts a restart and a short visit: see [WithRebalanceAfter].
const DefaultRebalanceAfter = timing.RebalanceAfter

// DefaultOthersStorage keeps strangers from filling a disk: see [WithMaxStorage].
const DefaultOthersStorage = 10_000_000_000

// DefaultNetwork is the network of a node that was not given one.
const DefaultNetwork = "default"

const (
	maxSuccessors = 8
	maxReplicas   = 16
)

// Settings are what all members of a network must agree on, except for BucketSize. In a private
// network, Replicas and BucketSize are those that it was founded with: see [Node.NetworkSettings].
type Settings struct {
	Network string
	// Replicas is 0 under owner placement.
	Replicas            int
	Alphabet            int
	Successors          int
	NamesUnderPublisher bool
	// BucketSize is 0 under owner placement. Each host splits buckets by its own.
	BucketSize int
	// Key is the public half of a private network's key. An open network has none.
	Key peer.ID
}

// Option configures a node in [New].
type Option func(*config) error

type config struct {
	Settings
	datastore       datastore.Batching
	placement       Placement
	client          bool
	gateway         bool
	validator       func(Record) error
	filter          func(peer.ID) bool
	registerer      prometheus.Registerer
	maxPerPublisher int
	maxStorage      int64
	writers         func(peer.ID) bool
	maxTTL          time.Duration
	rebalanceAfter  time.Duration
	site            wire.Site
	recoverAfter    time.Duration
	joinOnly        bool
	lists           wire.Lists
	mirrors         []string
	// named and capped are set by WithNetwork and WithMaxStorage.
	named, capped bool

	ticket     *access.Ticket
	networkKey crypto.PrivKey
	// credentials follow from those two, and are nil in an open network.
	credentials *access.Credentials
}

func newConfig(options []Option) (config, error) {
	c := config{placement: noPlacement{}, rebalanceAfter: DefaultRebalanceAfter, Settings: Settings{Network: DefaultNetwork, Alphabet: 2, Successors: 3}}
	for _, apply := range options {
		if err := apply(&c); err != nil {
			return c, err
		}
	}
	if err := c.resolveAccess(); err != nil {
		return c, err
	}
	if c.Replicas > 0 {
		c.BucketSize = cmp.Or(c.BucketSize, DefaultBucketSize)
	} else if c.BucketSize > 0 {
		return c, errors.New("buckets need a placement to choose their hosts: add WithPlacement(hybrid.New())")
	}
	return c, nil
}

// StoreOf returns the network and the datastore that the options name, for a caller that
// must read the store before [New] opens it. Each is zero if they name none.
func StoreOf(options ...Option) (network string, ds datastore.Batching) {
	var c config
	for _, apply := range options {
		_ = apply(&c) // New reports it
	}
	return c.Network, c.datastore
}

// WithNetwork says which index the node belongs to. The name separates
// networks, also on one host, and is no password.
func WithNetwork(name string) Option {
	return func(c *config) error {
		if name == "" || len(name) > protocol.MaxNetwork {
			return fmt.Errorf("a network name must be 1 to %d bytes, not %d", protocol.MaxNetwork, len(name))
		}
		c.Network, c.named = name, true
		return nil
	}
}

// WithDatastore keeps records and known peers in ds, so that they outlive the
// process. The node uses a namespace of its own and does not close ds. The
// default is memory: under [WithPlacement], such a node hosts buckets only while no
// host has a datastore, and hands them over when it closes.
//
// The node reads ds while it writes, so ds must be safe for concurrent use. A bare
// [datastore.MapDatastore] is not, and the node locks it; wrap it with go-datastore's
// sync.MutexWrap if anything else uses it meanwhile.
func WithDatastore(ds datastore.Batching) Option {
	return func(c *config) error {
		c.datastore = ds
		return nil
	}
}

// WithPlacement keeps records in buckets, which are ranges of names, and has p choose
// each bucket's hosts. A record then outlives its publisher, at the price of replicas.
// By default, and if p is nil, a peer hosts what it publishes. The node starts and closes p.
func WithPlacement(p Placement) Option {
	return func(c *config) error {
		if c.placement, c.Replicas = (noPlacement{}), 0; p == nil {
			return nil
		}
		c.placement, c.Replicas = p, p.Replicas()
		if c.Replicas < 1 || c.Replicas > maxReplicas {
			return fmt.Errorf("replicas must be 1 to %d, not %d", maxReplicas, c.Replicas)
		}
		return nil
	}
}

// WithBuckets sets the size of the buckets of [WithPlacement]. A bucket splits past
// size records, or 1 MiB: larger ones need less memory, and spread the load less evenly.
// With size 1 each name is a bucket. Members may differ in it. The default is [DefaultBucketSize].
func WithBuckets(size int) Option {
	return func(c *config) error {
		if size < wire.MinBucketSize || size > wire.MaxBucketSize {
			return fmt.Errorf("the bucket size must be %d to %d, not %d", wire.MinBucketSize, wire.MaxBucketSize, size)
		}
		c.BucketSize = size
		return nil
	}
}

// WithRebalanceAfter sets how long a host is absent before it is replaced in its buckets, and
// how long a new one is present before buckets move to it. A shorter time restores lost
// replicas sooner, and copies data for every restart and short visit. With 0 nothing
// waits. The default is [DefaultRebalanceAfter].
func WithRebalanceAfter(d time.Duration) Option {
	return func(c *config) error {
		if d < 0 {
			return errors.New("the time before rebalancing cannot be negative; 0 means at once")
		}
		c.rebalanceAfter = d
		return nil
	}
}

// WithZone names the place where this host stands, such as a building or a provider's region. A
// bucket's hosts are in different zones where they can be. Hosts with no zone are taken to fail apart.
func WithZone(name string) Option {
	return func(c *config) error {
		if len(name) > wire.MaxZone || !utf8.ValidString(name) {
			return fmt.Errorf("a zone's name is UTF-8 of at most %d bytes", wire.MaxZone)
		}
		c.site.Zone = name
		return nil
	}
}

// WithWeight gives this host a larger share of the buckets, from 1, the default, to 100. Zones
// come first, and no host has a bucket twice, so in a small network the share grows by less.
func WithWeight(weight int) Option {
	return func(c *config) error {
		if weight < 1 || weight > wire.MaxWeight {
			return fmt.Errorf("a weight must be from 1 to %d, not %d", wire.MaxWeight, weight)
		}
		c.site.Weight = weight
		return nil
	}
}

// WithRecoverAfter has the node do as [Node.Recover] does once a range has had no quorum for d.
// That suits a network with no operator, at a price: after a split that lasts longer, each side
// gives complete answers that lack the other's writes. The default, 0, is never.
func WithRecoverAfter(d time.Duration) Option {
	return func(c *config) error {
		if d < 0 {
			return errors.New("the time before recovering cannot be negative; 0 means never")
		}
		c.recoverAfter = d
		return nil
	}
}

// WithJoinOnly is for a node that is going to [Node.Join] a network, and must not found one.
// Under [WithPlacement], its reads are partial and its writes pending until it has joined. By
// default a new node works alone at once, and hands its records over if it joins later.
func WithJoinOnly() Option {
	return func(c *config) error {
		c.joinOnly = true
		return nil
	}
}

// WithClientMode makes a node that hosts nothing and is not a member, so it can
// come and go at no cost to the others. It can query, and with a [Placement] it
// can publish too.
func WithClientMode() Option {
	return func(c *config) error {
		c.client = true
		return nil
	}
}

// WithGateway has the node run queries, watches and publishes for thin clients, such as web
// pages, which then need only their connection to it. They sign their own records and check
// all signatures, so they need not trust it. [WithPeerFilter] applies to them too.
// docs/browsers.md has the bounds.
func WithGateway() Option {
	return func(c *config) error {
		c.gateway = true
		return nil
	}
}

// WithValidator sets a rule for records. The node refuses to publish or host a
// record for which validate returns an error, and neither serves nor shows it.
// The function must be quick, safe for concurrent use, and the same on all
// members. It needs values, so [NamesOnly] no longer saves their transfer.
func WithValidator(validate func(Record) error) Option {
	return func(c *config) error {
		c.validator = validate
		return nil
	}
}

// WithPeerFilter excludes every peer for which allow returns false: it can
// neither read nor write here, and its records are neither served nor shown. The
// function may change its mind. It must be quick, be safe for concurrent use, and
// not call the node, whose locks may be held.
func WithPeerFilter(allow func(peer.ID) bool) Option {
	return func(c *config) error {
		c.filter = allow
		return nil
	}
}

// WithWriters lets anybody read, and only the peers for which mayPublish returns true
// publish, this one included. The node refuses the records of others, and neither serves
// nor shows them. The function is as for [WithPeerFilter].
//
// Under owner placement each peer serves its own records, so the rule hides a stranger's
// only from the readers that have it.
func WithWriters(mayPublish func(peer.ID) bool) Option {
	return func(c *config) error {
		c.writers = mayPublish
		return nil
	}
}

// WithRequiredLists says which of [WithPeerFilter] and [WithWriters] guard the whole of an open
// network. The node then takes no peer for a member unless that says the same, since one member
// without them would let everybody in.
func WithRequiredLists(allow, writers bool) Option {
	return func(c *config) error {
		c.lists = wire.Lists{Allow: allow, Writers: writers}
		return nil
	}
}

// WithMaxTTL demands that every record expire, and within d. The node refuses any other,
// and neither serves nor shows it. The default, 0, is no such rule.
func WithMaxTTL(d time.Duration) Option {
	return func(c *config) error {
		if d < 0 {
			return errors.New("the longest TTL cannot be negative; 0 means no bound")
		}
		c.maxTTL = d
		return nil
	}
}

// WithMetrics registers the node's metrics, labelled with its network, until
// the node is closed.
func WithMetrics(r prometheus.Registerer) Option {
	return func(c *config) error {
		c.registerer = r
		return nil
	}
}

// WithSuccessors sets how many neighbouring peers a node links to on each side
// at each level. The graph bears one fewer adjacent failures between repairs;
// links cost memory in proportion. The default is 3.
func WithSuccessors(k int) Option {
	return func(c *config) error {
		if k < 1 || k > maxSuccessors {
			return fmt.Errorf("successors must be 1 to %d, not %d", maxSuccessors, k)
		}
		c.Successors = k
		return nil
	}
}

// WithAlphabet sets into how many lists each list splits at the next level: 2,
// 4 or 16. More mean fewer levels and links, but longer searches. The default is 2.
func WithAlphabet(size int) Option {
	return func(c *config) error {
		if size != 2 && size != 4 && size != 16 {
			return fmt.Errorf("the alphabet must be 2, 4 or 16, not %d", size)
		}
		c.Alphabet = size
		return nil
	}
}

// WithNamesUnderPublisher demands that every name begin with its publisher's
// peer ID and a slash, so that nobody can litter another's part of the index.
func WithNamesUnderPublisher() Option {
	return func(c *config) error {
		c.NamesUnderPublisher = true
		return nil
	}
}

// WithMaxRecordsPerPublisher bounds how many records of any one publisher the
// node hosts. The default, 0, is no bound.
func WithMaxRecordsPerPublisher(n int) Option {
	return func(c *config) error {
		if n < 0 {
			return errors.New("the most records for a publisher cannot be negative; 0 means no bound")
		}
		c.maxPerPublisher = n
		return nil
	}
}

// WithMaxStorage bounds the bytes of records that the node stores. A record counts for
// its name, its value and about 100 bytes. 0 means no bound. By default a private network has
// none, and in an open one the records of others and the mirrors may together take [DefaultOthersStorage].
func WithMaxStorage(bytes int64) Option {
	return func(c *config) error {
		if bytes < 0 {
			return errors.New("the most storage cannot be negative; 0 means no bound")
		}
		c.maxStorage, c.capped = bytes, true
		return nil
	}
}
