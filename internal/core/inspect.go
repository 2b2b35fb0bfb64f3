package core

import (
	"context"
	"fmt"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/check"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Members is [scan.Reader.Members].
func (ix *Index) Members(ctx context.Context) ([]ring.Peer, error) { return ix.Reader().Members(ctx) }

// Loads returns how many records each peer hosts, or -1 for a silent one.
func (ix *Index) Loads(ctx context.Context, peers []ring.Peer) []int {
	return ix.layout.Loads(ctx, peers)
}

// Inspect returns the first nodes of a window in order, with their links.
func (ix *Index) Inspect(ctx context.Context, window ring.Span, limit int) ([]wire.NodeLinks, error) {
	page, err := ix.Reader().Read(ctx, query.Query{Window: window, Limit: limit, Brief: true})
	if err != nil {
		return nil, err
	}
	var nodes []wire.NodeLinks
	for i, reply := range ix.local.Wave(ctx, wire.ToEach(page.Hosts, &wire.Inspect{Window: page.Window, Limit: limit})) {
		if inspected, ok := reply.(*wire.Inspected); ok && ownedInOrder(page.Hosts[i], page.Window, inspected.Nodes) {
			nodes = append(nodes, inspected.Nodes...)
		}
	}
	slices.SortFunc(nodes, func(a, b wire.NodeLinks) int { return a.Key.Compare(b.Key) })
	return nodes[:min(limit, len(nodes))], ctx.Err()
}

func ownedInOrder(host ring.Peer, window ring.Span, nodes []wire.NodeLinks) bool {
	for i, n := range nodes {
		if n.Key.Host != host || !window.Contains(n.Key) || i > 0 && !nodes[i-1].Key.Less(n.Key) {
			return false
		}
	}
	return true
}

// Check fetches every member's links and checks them. It takes no snapshot, so a
// write that is under way can show as a violation.
func (ix *Index) Check(ctx context.Context) (check.Report, error) {
	members, err := ix.Members(ctx)
	if ctx.Err() != nil || ix.local.Stopped() {
		return check.Report{}, err
	}
	// Peers that this one knows but the ring does not are the sign of a split.
	members = append(members, ix.local.Members.Snapshot().Up...)
	if !ix.local.Client {
		members = append(members, ix.local.Self)
	}
	slices.SortFunc(members, ring.Peer.Compare)
	members = slices.Compact(members)

	nodes, silent := ix.fetchLinks(ctx, members)
	network := check.Network{Name: ix.shape.Network, Alphabet: ix.shape.Alphabet, Describe: describe}
	report := ix.layout.Check(ctx, network, members, nodes)
	for _, p := range silent {
		if !ix.local.Members.IsDown(p) {
			report.Violations = append(report.Violations, check.Violation{Rule: check.Answers, Node: ring.Anchor(p), Detail: "it is silent"})
		}
	}
	return report, ctx.Err()
}

func (ix *Index) fetchLinks(ctx context.Context, members []ring.Peer) (nodes []wire.NodeLinks, silent []ring.Peer) {
	// A few at a time, since each reply may be a megabyte.
	for group := range slices.Chunk(members, 16) {
		var calls []wire.Call
		ask := func(host ring.Peer, from ring.Key) {
			request := &wire.Inspect{Window: ring.Span{From: from, To: ring.End}, Limit: wire.MaxBatch}
			calls = append(calls, wire.Call{To: host, Request: request})
		}
		for _, member := range group {
			ask(member, ring.Start)
		}
		for len(calls) > 0 {
			wave := calls
			calls = nil
			for i, reply := range ix.local.Wave(ctx, wave) {
				host := wave[i].To
				page, ok := reply.(*wire.Inspected)
				if !ok || !ownedInOrder(host, wave[i].Request.(*wire.Inspect).Window, page.Nodes) {
					silent = append(silent, host)
					continue
				}
				if nodes = append(nodes, page.Nodes...); page.More && len(page.Nodes) > 0 {
					ask(host, page.Nodes[len(page.Nodes)-1].Key.After())
				}
			}
		}
	}
	return nodes, silent
}

func describe(node ring.Key) string {
	if node.Name == "" {
		return fmt.Sprintf("the anchor of %s", node.Host)
	}
	return fmt.Sprintf("%q at %s", node.Name, node.Host)
}
