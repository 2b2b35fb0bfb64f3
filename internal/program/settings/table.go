// Package settings declares the daemon's settings, and works out those of one start.
//
// A setting is one row of the table in this file. The row gives it its flag, its variable,
// its key in a --config file and in the data folder, its default and its check, and says
// what it does to the [Config].
//
// [Flags.Load] collects what a start was [Given]. [Given.Over] lays that over the saved
// [Values], and [Values.Config] turns the result into what runs.
package settings

import (
	"fmt"
	"time"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/overlay"
)

// Config is what the settings ask for.
type Config struct {
	bootstrap.Config
	PSKFile    string // which PSK was read from
	API        string // a host and a port, where 0 is any free one
	APIOrigins []string
	APIHosts   []string
	MetricsAt  string // a host and a port, or empty
	RoutingAt  string // likewise
}

func (c *Config) add(option overlay.Option) { c.Options = append(c.Options, option) }

// maxReplicas is the bound of hybrid.WithReplicas.
const maxReplicas = 16

// table has every setting, in the order of the daemon's help.
var table = []*setting{{
	name: "network", finds: true,
	usage: "which index, by `name`; it separates networks and is no password",
	value: of(text.required(), func(c *Config, name string) { c.Network = name }),
}, {
	name: "join", finds: true,
	usage: "`ticket` to join with, which SKIPGRAPH_JOIN keeps out of the process list; or a member's multiaddr; repeat for more",
	value: of(listOf(ticketOrAddress), func(c *Config, ways []string) { c.Join = ways }),
}, {
	name:  "open",
	usage: "found a network that needs no ticket, and admits whoever reaches it; by default a new one is private",
	value: of(onOff, func(c *Config, on bool) { c.Open = on }),
}, {
	name: "public", finds: true,
	usage: "find the members in the public libp2p DHT, by the network's name",
	value: of(onOff, func(c *Config, on bool) { c.Public = on }),
}, {
	name: "bootstrap", finds: true, partOf: "public",
	usage: "`multiaddr` of an entry point of that DHT, in place of the built-in ones; implies --public",
	value: of(listOf(peerAddress), func(c *Config, addrs []string) { c.Bootstrap = addrs }),
}, {
	name: "lan", finds: true,
	usage: "find the members on the local network, by mDNS",
	value: of(onOff, func(c *Config, on bool) { c.LAN = on }),
}, {
	name: "psk", finds: true, protects: true,
	usage: "`file` with the pre-shared key of a closed network, as from init --new-psk",
	value: of(file.required(), func(c *Config, path string) { c.PSKFile = path }),
}, {
	name: "dht-client", partOf: "public",
	usage: "use the DHT of --public or --bootstrap without serving it",
	value: of(onOff, func(c *Config, on bool) { c.DHTClient = on }),
}, {
	name:  "listen",
	usage: "`multiaddr` to listen on (default TCP and QUIC on all interfaces, on a port that is then remembered)",
	value: of(listOf(address), func(c *Config, addrs []string) { c.Listen = addrs }),
}, {
	name:  "announce",
	usage: "`multiaddr` to give out in place of those listened on",
	value: of(listOf(address), func(c *Config, addrs []string) { c.Announce = addrs }),
}, {
	name:  "tls-cert",
	usage: "PEM `file` with the certificate for a --listen address that ends in /tls/ws",
	value: of(file, func(c *Config, path string) { c.TLSCertFile = path }),
}, {
	name:  "tls-key",
	usage: "PEM `file` with that certificate's key",
	value: of(file, func(c *Config, path string) { c.TLSKeyFile = path }),
}, {
	name:  "relay",
	usage: "relay, without caps, for members that are behind a NAT",
	value: of(onOff, func(c *Config, on bool) { c.Relay = on }),
}, {
	name:  "gateway",
	usage: "run queries, watches and publishes for thin clients, such as web pages",
	value: of(onOff, func(c *Config, _ bool) { c.add(overlay.WithGateway()) }),
}, {
	name: "owner", excludes: "hybrid",
	usage: "found the network with owner placement: each peer hosts what it publishes, and nothing else",
	value: of(onOff, func(c *Config, on bool) { c.Owner = on }),
}, {
	name: "hybrid", excludes: "owner",
	usage: "insist on hybrid placement, in which records outlive their publisher; a new network has it by default",
	ifOff: "--hybrid=false only stops insisting on hybrid placement; to found a network without it, give --owner",
	value: of(onOff, func(c *Config, on bool) { c.Hybrid = on }),
}, {
	name: "buckets", sameAs: "hybrid",
	usage: "the same as --hybrid",
	value: of(onlyOn("hybrid placement always has buckets; leave the setting out, or found another network with --owner"), nil),
}, {
	name: "replicas", partOf: "hybrid",
	usage: fmt.Sprintf("`number` of copies of each record (default that of the network, or %d); implies --hybrid", hybrid.DefaultReplicas),
	value: of(between(1, maxReplicas), func(c *Config, n int) { c.Replicas = n }),
}, {
	name: "bucket-size", savedAs: "buckets", partOf: "hybrid",
	usage: fmt.Sprintf("split a bucket past this `number` of records (default that of the network, or %d); implies --hybrid", overlay.DefaultBucketSize),
	value: of(between(wire.MinBucketSize, wire.MaxBucketSize), func(c *Config, n int) { c.Buckets = n }),
}, {
	name:  "zone",
	usage: "`name` of the place where this host stands; a bucket's hosts are in different zones where they can be",
	value: of(zone.mayBeEmpty(), func(c *Config, name string) { c.add(overlay.WithZone(name)) }),
}, {
	name:  "weight",
	usage: "this host's share of the buckets, as a `number` (default 1)",
	value: of(between(1, wire.MaxWeight), func(c *Config, n int) { c.add(overlay.WithWeight(max(n, 1))) }),
}, {
	name:  "rebalance-after",
	usage: fmt.Sprintf("replace a host that is absent for this long, and move buckets to one that is present for this long (default %v)", overlay.DefaultRebalanceAfter),
	value: of(duration.byDefault(overlay.DefaultRebalanceAfter), func(c *Config, d time.Duration) { c.add(overlay.WithRebalanceAfter(d)) }),
}, {
	name:  "recover-after",
	usage: "recover a range unasked once it has had no quorum for this long, which may lose writes (default never)",
	value: of(duration, func(c *Config, d time.Duration) { c.add(overlay.WithRecoverAfter(d)) }),
}, {
	name:  "client",
	usage: "query, and in a hybrid network publish, but host nothing",
	value: of(onOff, func(c *Config, on bool) { c.Client = on }),
}, {
	name:  "mirror",
	usage: "keep a whole copy of the names with this `prefix` here, for --local and changes; \"\" is everything; repeat for more",
	value: of(prefixes, func(c *Config, list []string) { c.add(overlay.WithMirror(list...)) }),
}, {
	name: "allow", protects: true,
	usage: "`file` of the only peer IDs to deal with",
	value: of(file.required(), func(c *Config, path string) { c.AllowFile = path }),
}, {
	name: "deny", protects: true,
	usage: "`file` of peer IDs to exclude",
	value: of(file.required(), func(c *Config, path string) { c.DenyFile = path }),
}, {
	name: "writers", protects: true,
	usage: "`file` of the only peer IDs that may publish; anybody may read",
	value: of(file.required(), func(c *Config, path string) { c.WritersFile = path }),
}, {
	name:  "max-ttl",
	usage: "records must expire, and within this long",
	value: of(duration, func(c *Config, ttl time.Duration) { c.add(overlay.WithMaxTTL(ttl)) }),
}, {
	name:  "names-under-publisher",
	usage: "every name must begin with its publisher's ID and a slash",
	value: of(onOff, func(c *Config, on bool) { c.NamesUnderPublisher = on }),
}, {
	name:  "max-records-per-publisher",
	usage: "host at most this `number` of any one publisher's records",
	value: of(count, func(c *Config, n int) { c.add(overlay.WithMaxRecordsPerPublisher(n)) }),
}, {
	name:  "max-storage",
	usage: "store at most this much, such as 500MB or 2GiB; 0 lifts every cap (default 10GB of others' records in a network that admits anybody, else no cap)",
	value: of(size.keepingZero(), func(c *Config, bytes int64) { c.add(overlay.WithMaxStorage(bytes)) }),
}, {
	name:  "api",
	usage: "`host:port` of the HTTP API and page (default a free port on loopback, which is then remembered)",
	value: of(hostPort.byDefault("127.0.0.1:0"), func(c *Config, addr string) { c.API = addr }),
}, {
	name: "api-origin", savedAs: "api_origins",
	usage: "web `origin` that may read the API; repeat for more",
	value: of(listOf(api.ParseOrigin).mayBeEmpty(), func(c *Config, origins []string) { c.APIOrigins = origins }),
}, {
	name: "api-host", savedAs: "api_hosts",
	usage: "a further `name` by which the API is reached, such as a container's; repeat for more",
	value: of(listOf(api.ParseHost).mayBeEmpty(), func(c *Config, hosts []string) { c.APIHosts = hosts }),
}, {
	name:  "metrics",
	usage: "`host:port` at which to serve metrics and health, with no token and no records",
	value: of(hostPort, func(c *Config, addr string) { c.MetricsAt = addr }),
}, {
	name:  "routing",
	usage: "`host:port` at which to serve IPFS's Delegated Routing V1, with no token, from the names under ipfs/",
	value: of(hostPort, func(c *Config, addr string) { c.RoutingAt = addr }),
}}
