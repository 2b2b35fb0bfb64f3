package api

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/overlay"
)

// countingTime bounds the one part of a status that asks other peers. Status is
// wanted most when they do not answer.
const countingTime = 2 * time.Second

// The size of a window on the graph.
const (
	defaultGraphNodes = 32
	maxGraphNodes     = 1024
)

func (s *Server) hostStatus() HostStatus {
	if s.cfg.Host == nil {
		return HostStatus{Addrs: []string{}, Reachability: "unknown"}
	}
	return s.cfg.Host()
}

func (s *Server) hasNode() bool {
	select {
	case <-s.attached:
		return true
	default:
		return false
	}
}

func (s *Server) awaitNode(r *request) error {
	select {
	case <-s.attached:
		return nil
	case <-r.ctx.Done():
		return s.notReady(r, r.ctx.Err())
	}
}

// notReady adds to a timeout what the peer is waiting for.
func (s *Server) notReady(r *request, err error) error {
	if err == nil || explain(r.ctx, err).Code != Timeout {
		return err
	}
	return &Error{Timeout, fmt.Sprintf("the peer is not ready after %v: %s", r.timeout, s.whyNotReady())}
}

func (s *Server) whyNotReady() string {
	var n overlay.Status
	if s.hasNode() {
		n = s.node.Status()
	}
	switch waiting := s.hostStatus().Waiting; {
	case n.CatchingUp && len(n.Absent) > 0:
		return "it waits for the absent hosts " + strings.Join(idsOf(n.Absent), ", ") + "; " + LastResort
	case n.NoQuorum > 0:
		return "some of its buckets have no quorum; " + LastResort
	case waiting != "":
		return waiting
	case n.CatchingUp:
		return "still catching up with the other hosts"
	case n.Client && !n.Ready:
		return "it reaches no member; local reads and writes need none"
	case n.Ready && len(n.Mirrors) > 0:
		return fmt.Sprintf("its mirrors are still catching up, and have %d records; allow a longer timeout", n.Mirrored)
	}
	return "still linking its records"
}

// awaitState waits for as much as a request for the status asks.
func (s *Server) awaitState(r *request) error {
	if !r.flag("wait") && !r.flag("linked") {
		return nil
	}
	if err := s.awaitNode(r); err != nil {
		return err
	}
	if r.flag("wait") {
		if err := s.node.WaitReady(r.ctx); err != nil {
			return s.notReady(r, err)
		}
		return s.notReady(r, s.node.WaitMirrored(r.ctx))
	}
	if s.node.Status().Client { // it links nothing, and offline it would wait for ever
		return nil
	}
	return s.notReady(r, s.node.WaitLinked(r.ctx))
}

func (s *Server) status(w http.ResponseWriter, r *request) error {
	if err := s.awaitState(r); err != nil {
		return err
	}
	if !s.hasNode() {
		return writeJSON(w, Status{
			HostStatus: s.hostStatus(), API: s.url, Version: s.cfg.Version, Placement: "unknown", Kind: UnknownKind, ReadsNeedToken: s.readsNeedToken(),
			Suspects: []string{}, Lost: []string{}, Absent: []string{}, Refusals: []Refusal{},
		})
	}
	members := s.countMembers(r.ctx)
	n := s.node.Status()
	host := s.hostStatus()
	host.ID = n.ID.String()
	var fault string
	if n.Fault != nil {
		fault = n.Fault.Error()
	}
	return writeJSON(w, Status{
		HostStatus: host, Fault: fault, API: s.url, Version: s.cfg.Version,
		Network: n.Network, Placement: wire.Settings(n.Settings).Placement(), Replicas: s.numberInForce(access.Replicas), Client: n.Client, Ready: n.Ready,
		Kind: KindOf(n), Role: n.Role, Label: n.Label, Publisher: n.Publisher.String(), ReadsNeedToken: s.readsNeedToken(),
		Members: members, Hosted: n.Hosted, Published: n.Published, Pending: n.Pending, Links: n.Links, Repairs: n.Repairs,
		BucketSize: s.numberInForce(access.BucketSize), Buckets: n.Buckets, Unconverted: n.Unconverted, GatewayClients: n.GatewayClients, GatewayWatches: n.GatewayWatches,
		Zone: n.Zone, Weight: n.Weight, BytesStored: n.BytesStored, BytesSent: n.BytesSent, BytesReceived: n.BytesReceived,
		CatchingUp: n.CatchingUp, Degraded: n.Degraded, NoQuorum: n.NoQuorum, Absent: idsOf(n.Absent),
		Mirrors: convert(n.Mirrors, mirrorOf), Mirrored: n.Mirrored,
		Outbox: n.Outbox, Queued: convert(n.Queued, nameOf), Refused: n.Refused, Refusals: convert(n.Refusals, refusalOf),
		FirstVoters: idsOf(n.FirstVoters), SetAside: n.SetAside, ClockOffset: n.ClockOffset.Round(time.Millisecond).Seconds(),
		Suspects: idsOf(n.Suspects), Lost: idsOf(n.Lost),
	})
}

// numberInForce returns a setting that an admin may have changed since the network was founded.
func (s *Server) numberInForce(key string) (number int) {
	for _, setting := range s.node.NetworkSettings() {
		if setting.Key == key {
			number, _ = strconv.Atoi(setting.Value)
		}
	}
	return number
}

// countMembers falls back on the members that the node is linked to.
func (s *Server) countMembers(ctx context.Context) int {
	var members []peer.ID
	if n := s.node.Status(); len(n.Known) > len(n.Suspects) { // offline there is nobody to wait for
		ctx, cancel := context.WithTimeout(ctx, countingTime)
		defer cancel()
		var err error
		if members, err = s.node.Members(ctx); err == nil {
			return len(members)
		}
	}
	n := s.node.Status()
	if members = append(members, n.Known...); !n.Client {
		members = append(members, n.ID)
	}
	slices.Sort(members)
	return len(slices.Compact(members))
}

func (s *Server) check(w http.ResponseWriter, r *request) error {
	report, err := s.node.Check(r.ctx)
	coverage, err := coverageOf(err)
	if err != nil {
		return err
	}
	violations := convert(report.Violations, func(v overlay.Violation) Violation {
		return Violation{Rule: v.Rule, Node: keyOf(v.Node), Level: v.Level, Detail: v.Detail, UnderWay: v.UnderWay}
	})
	return writeJSON(w, Report{Peers: report.Peers, Nodes: report.Nodes, Violations: violations, Coverage: coverage})
}

func (s *Server) graph(w http.ResponseWriter, r *request) error {
	if r.query.Limit > maxGraphNodes {
		return &Error{Invalid, fmt.Sprintf("limit is at most %d here", maxGraphNodes)}
	}
	nodes, err := s.node.Inspect(r.ctx, cmp.Or(r.query.Limit, defaultGraphNodes), asOption(r.query))
	coverage, err := coverageOf(err)
	if err != nil {
		return err
	}
	return writeJSON(w, Graph{Coverage: coverage, Nodes: convert(nodes, func(n overlay.GraphNode) GraphNode {
		return GraphNode{Key: *keyOf(n.Key), Live: n.Live, Left: convert(n.Left, keyOf), Right: convert(n.Right, keyOf)}
	})})
}

func (s *Server) leave(w http.ResponseWriter, r *request) error {
	if s.cfg.Leave == nil {
		return &Error{Unsupported, "this peer cannot be made to leave"}
	}
	s.leaving.Add(1)
	defer s.leaving.Add(-1)
	defer s.extendWhileShedding(r)()
	if err := s.cfg.Leave(r.ctx, r.flag("force")); err != nil {
		return whyNotLeft(explain(r.ctx, err), s.node.Status())
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// whyNotLeft adds to a leave that was refused, or ran out of time, what holds the peer back.
func whyNotLeft(e *Error, n overlay.Status) *Error {
	if e.Code != Refused && e.Code != Timeout {
		return e
	}
	message := e.Message
	if e.Code == Timeout && n.Outbox > 0 {
		message = "the peer has not left, and still has " + english.Plural(n.Outbox, "pending write", "") +
			"; allow a longer timeout, or go without delivering them with `skipgraph leave --force`"
	}
	absent := n.Absent
	if len(absent) == 0 {
		absent = slices.Concat(n.Suspects, n.Lost)
	}
	if len(absent) > 0 {
		message += "; absent hosts: " + strings.Join(idsOf(absent), ", ")
	}
	return &Error{e.Code, message}
}

// extendWhileShedding restarts the request's timeout whenever the peer has less left to
// hand over, until stop is called.
func (s *Server) extendWhileShedding(r *request) (stop func()) {
	left := func() int { n := s.node.Status(); return n.Hosted + n.Links + n.Outbox }
	done := make(chan struct{})
	var task sync.WaitGroup
	task.Go(func() {
		for least, ticks := left(), time.Tick(r.timeout/4); ; {
			select {
			case <-done:
				return
			case <-ticks:
			}
			if now := left(); now < least {
				least = now
				r.patience.Reset(r.timeout)
			}
		}
	})
	return func() {
		close(done)
		task.Wait()
	}
}

// backupFailure is the HTTP trailer that says why a backup broke off.
const backupFailure = "Skipgraph-Error"

func (s *Server) backup(w http.ResponseWriter, r *request) error {
	if s.cfg.Backup == nil {
		return &Error{Unsupported, "this peer has no data folder"}
	}
	r.patience.Stop()
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Trailer", backupFailure)
	if err := s.cfg.Backup(r.ctx, w); err != nil {
		w.Header().Set(backupFailure, fmt.Sprintf("%+q", explain(r.ctx, err).Message))
	}
	return nil
}
