package overlay

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// metrics is a node's Prometheus collector. A nil *metrics measures nothing.
type metrics struct {
	node       *Node
	registerer prometheus.Registerer

	operations *prometheus.CounterVec
	durations  *prometheus.HistogramVec
	hops       prometheus.Histogram
	traffic    *prometheus.CounterVec
}

// statusMetrics are read off the node's Status at each scrape, which asks no other peer.
var statusMetrics = []struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(Status) float64
}{
	{describe("ready", "1 if the node is linked into the graph, and holds all that it should."), prometheus.GaugeValue, func(s Status) float64 {
		if s.Ready {
			return 1
		}
		return 0
	}},
	{describe("hosted_records", "Records that this peer serves."), prometheus.GaugeValue, func(s Status) float64 { return float64(s.Hosted) }},
	{describe("published_records", "Records that this peer has published."), prometheus.GaugeValue, func(s Status) float64 { return float64(s.Published) }},
	{describe("buckets", "Replicas of buckets that this peer hosts."), prometheus.GaugeValue, func(s Status) float64 { return float64(s.Buckets) }},
	{describe("unconverted_records", "Replicas from a backup or an earlier release that no bucket has taken over yet."), prometheus.GaugeValue, func(s Status) float64 { return float64(s.Unconverted) }},
	{describe("degraded_buckets", "Buckets here that lack a live voter."), prometheus.GaugeValue, func(s Status) float64 { return float64(s.Degraded) }},
	{describe("no_quorum_buckets", "Buckets here that have no quorum."), prometheus.GaugeValue, func(s Status) float64 { return float64(s.NoQuorum) }},
	{describe("absent_hosts", "Hosts that the buckets here lack, or that a restart or an upgrade waits for."), prometheus.GaugeValue, func(s Status) float64 { return float64(len(s.Absent)) }},
	{describe("outbox_writes", "Writes that are stored here, and have yet to reach their hosts."), prometheus.GaugeValue, func(s Status) float64 { return float64(s.Outbox) }},
	{describe("refused_writes_total", "Pending writes that their hosts refused later."), prometheus.CounterValue, func(s Status) float64 { return float64(s.Refused) }},
	{describe("set_aside_records", "Records that are kept out of the index until they are restored or discarded."), prometheus.GaugeValue, func(s Status) float64 { return float64(s.SetAside) }},
	{describe("mirrored_records", "Records in this peer's mirrors."), prometheus.GaugeValue, func(s Status) float64 { return float64(s.Mirrored) }},
	{describe("mirror_behind_seconds", "Time since the mirror that is furthest behind was last in step."), prometheus.GaugeValue, furthestBehind},
	{describe("clock_offset_seconds", "How far this peer's clock is ahead of the members'."), prometheus.GaugeValue, func(s Status) float64 { return s.ClockOffset.Seconds() }},
	{describe("pending_nodes", "Graph nodes that are not linked yet."), prometheus.GaugeValue, func(s Status) float64 { return float64(s.Pending) }},
	{describe("stored_bytes", "Size of the stored records."), prometheus.GaugeValue, func(s Status) float64 { return float64(s.BytesStored) }},
	{describe("links", "Other peers' graph nodes that this peer points at."), prometheus.GaugeValue, func(s Status) float64 { return float64(s.Links) }},
	{describe("members", "Members that this peer knows and that answer, this one included."), prometheus.GaugeValue, answeringMembers},
	{describe("suspect_peers", "Linked members that have fallen silent."), prometheus.GaugeValue, func(s Status) float64 { return float64(len(s.Suspects)) }},
	{describe("lost_peers", "Members that have been declared dead."), prometheus.GaugeValue, func(s Status) float64 { return float64(len(s.Lost)) }},
	{describe("gateway_clients", "Thin clients that have a request or a watch under way."), prometheus.GaugeValue, func(s Status) float64 { return float64(s.GatewayClients) }},
	{describe("gateway_watches", "Watches of thin clients."), prometheus.GaugeValue, func(s Status) float64 { return float64(s.GatewayWatches) }},
	{describe("repairs_total", "Repairs of the graph that this peer has made."), prometheus.CounterValue, func(s Status) float64 { return float64(s.Repairs) }},
	{describe("requests_total", "Requests sent to other peers."), prometheus.CounterValue, func(s Status) float64 { return float64(s.Requests) }},
	{describe("served_requests_total", "Requests of other peers that this one has answered."), prometheus.CounterValue, func(s Status) float64 { return float64(s.Served) }},
}

func answeringMembers(s Status) float64 {
	others := len(s.Known) - len(s.Suspects)
	if s.Client {
		return float64(others)
	}
	return float64(others + 1)
}

// furthestBehind is infinite while a mirror has never been whole.
func furthestBehind(s Status) (seconds float64) {
	for _, m := range s.Mirrors {
		if m.InStep.IsZero() {
			return math.Inf(1)
		}
		seconds = max(seconds, time.Since(m.InStep).Seconds())
	}
	return seconds
}

func describe(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("skipgraph_"+name, help, nil, nil)
}

func newMetrics(n *Node) *metrics {
	if n.config.registerer == nil {
		return nil
	}
	labels := prometheus.Labels{"network": strings.ToValidUTF8(n.config.Network, "\uFFFD")}
	m := &metrics{
		node:       n,
		registerer: prometheus.WrapRegistererWith(labels, n.config.registerer),
		operations: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "skipgraph_operations_total", Help: "Calls of the API, by outcome.",
		}, []string{"operation", "outcome"}),
		durations: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "skipgraph_operation_duration_seconds", Help: "How long calls of the API took.",
			Buckets: prometheus.ExponentialBuckets(0.001, 4, 9),
		}, []string{"operation"}),
		hops: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "skipgraph_search_hops", Help: "Peers that a query asked in turn to find its start.",
			Buckets: []float64{0, 1, 2, 3, 4, 6, 8, 12, 16},
		}),
		traffic: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "skipgraph_traffic_bytes_total", Help: "Bytes of messages, by kind and direction.",
		}, []string{"kind", "direction"}),
	}
	// Prometheus sees no increase in a series that first appears with its failures already counted.
	for _, operation := range []string{"put", "delete", "get", "range", "count", "nearest", "watch"} {
		for _, outcome := range []string{"partial", "pending", "refused", "failed"} {
			m.operations.WithLabelValues(operation, outcome)
		}
	}
	return m
}

func (m *metrics) register() error {
	if m == nil {
		return nil
	}
	if err := m.registerer.Register(m); err != nil {
		return fmt.Errorf("registering metrics (nodes of one network need a registerer each, or a label that differs): %w", err)
	}
	return nil
}

func (m *metrics) unregister() error {
	if m != nil {
		m.registerer.Unregister(m)
	}
	return nil
}

func (m *metrics) Describe(descs chan<- *prometheus.Desc) {
	for _, c := range m.counted() {
		c.Describe(descs)
	}
	for _, s := range statusMetrics {
		descs <- s.desc
	}
}

func (m *metrics) Collect(samples chan<- prometheus.Metric) {
	for _, c := range m.counted() {
		c.Collect(samples)
	}
	n := m.node
	if !n.gate.enter() {
		return
	}
	defer n.gate.exit()
	status := n.Status()
	for _, s := range statusMetrics {
		samples <- prometheus.MustNewConstMetric(s.desc, s.kind, s.value(status))
	}
}

func (m *metrics) counted() []prometheus.Collector {
	return []prometheus.Collector{m.operations, m.durations, m.hops, m.traffic}
}

func (m *metrics) finished(operation string, took time.Duration, err error) {
	if m != nil {
		m.operations.WithLabelValues(operation, outcomeOf(err)).Inc()
		m.durations.WithLabelValues(operation).Observe(took.Seconds())
	}
}

func (m *metrics) searched(hops int) {
	if m != nil {
		m.hops.Observe(float64(hops))
	}
}

// observer returns the function that the transport reports messages to.
func (m *metrics) observer() func(kind string, sent, received int) {
	if m == nil {
		return nil
	}
	return func(kind string, sent, received int) {
		m.traffic.WithLabelValues(kind, "sent").Add(float64(sent))
		m.traffic.WithLabelValues(kind, "received").Add(float64(received))
	}
}

func outcomeOf(err error) string {
	_, partial := errors.AsType[*PartialError](err)
	_, refused := errors.AsType[*RefusedError](err)
	switch {
	case err == nil:
		return "ok"
	case partial:
		return "partial"
	case refused:
		return "refused"
	case errors.Is(err, ErrNotFound):
		return "not_found"
	case errors.Is(err, ErrConflict):
		return "conflict"
	case errors.Is(err, ErrPending):
		return "pending"
	case errors.Is(err, context.Canceled), errors.Is(err, ErrClosed):
		return "cancelled"
	}
	return "failed"
}
