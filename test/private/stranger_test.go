package private_test

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p"
	kad "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/pb"
	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/access"
	accesspb "github.com/skipgraph/skipgraph/internal/node/access/pb"
	"github.com/skipgraph/skipgraph/internal/node/gateway/gatewaytest"
	"github.com/skipgraph/skipgraph/internal/node/gateway/pb"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

// The open network is the planted fault: there, the same questions must get the secrets.
func TestAStrangerLearnsNothingOnAnyProtocol(t *testing.T) {
	t.Run("private", func(t *testing.T) {
		if got := pry(t, false); len(got) > 0 {
			t.Errorf("the stranger got something from %v", got)
		}
	})
	t.Run("open", func(t *testing.T) {
		if got, want := pry(t, true), []string{"/gateway/", "/graph/", "/hello", "/kad/", "storage"}; !slices.Equal(got, want) {
			t.Errorf("the stranger got something from %v, want %v", got, want)
		}
	})
}

func TestAStrangerTakesNoPlaceAtAGateway(t *testing.T) {
	inWorld(t, 0, func(w world) {
		reader, stranger := w.alter(overlay.Invitation{Role: overlay.RoleReader}), w.alter(overlay.Invitation{Role: overlay.RoleReader})
		w.admin.Restart() // and forgets their passes
		w.must(reader.knock(w.admin))
		for _, a := range []altered{stranger, reader} {
			call, err := gatewaytest.Send(w.ctx(), a.peer.Host, w.admin.AddrInfo(), overlay.DefaultNetwork, nil)
			w.must(err)
			w.Cleanup(func() { _ = call.Reset() })
		}
		if synctest.Wait(); w.admin.Status().GatewayClients != 1 {
			w.Errorf("a stranger and a reader that say nothing count as %d clients", w.admin.Status().GatewayClients)
		}
	})
}

// open starts a peer on loopback, in real time.
func (w world) open(cfg bootstrap.Config) *bootstrap.Peer {
	cfg.Listen = []string{"/ip4/127.0.0.1/tcp/0"}
	p, err := bootstrap.Open(w.ctx(), cfg)
	w.must(err)
	w.Cleanup(func() { w.must(p.Close()) })
	w.must(p.WaitReady(w.ctx()))
	return p
}

// connect returns a bare host that has dialled a peer.
func (w world) connect(to *bootstrap.Peer, options ...libp2p.Option) host.Host {
	h, err := libp2p.New(append(options, libp2p.NoListenAddrs)...)
	w.must(err)
	w.Cleanup(func() { w.must(h.Close()) })
	w.must(h.Connect(w.ctx(), *host.InfoFromHost(to.Host())))
	return h
}

// pry has a stranger try each protocol that a founder lists, and returns those that gave something away.
func pry(t *testing.T, open bool) (gave []string) {
	t.Parallel()
	const network, name = "family-photos", "secret-name"
	w := world{T: t}
	founder := w.open(bootstrap.Config{Network: network, Open: open, Relay: true, Options: []overlay.Option{overlay.WithGateway()}})
	way := founder.Addrs()[0].String()
	if !open {
		var err error
		way, err = founder.Invite(w.ctx(), overlay.Invitation{})
		w.must(err)
	}
	member := w.open(bootstrap.Config{Join: []string{way}})
	w.must(member.Put(w.ctx(), name, nil))
	_, err := client.Reserve(w.ctx(), member.Host(), *host.InfoFromHost(founder.Host()))
	w.must(err)
	secrets := [][]byte{[]byte(network), []byte(name), []byte(member.Host().ID()), member.Host().Addrs()[0].Bytes()}

	stranger, target := w.connect(founder), *host.InfoFromHost(founder.Host())
	questions := questionsOf(w, stranger, network, member.Host().ID())
	listed, err := stranger.Peerstore().GetProtocols(target.ID)
	w.must(err)
	// Identify may not have caught up with a handler that was set a moment ago.
	for _, id := range slices.Compact(slices.Sorted(slices.Values(append(listed, founder.Host().Mux().Protocols()...)))) {
		i := slices.IndexFunc(questions, func(q question) bool { return strings.Contains(string(id), q.protocol) })
		if i < 0 {
			t.Fatalf("no question tries %s", id)
		}
		for _, request := range questions[i].requests {
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
			s, err := stranger.NewStream(ctx, target.ID, id)
			cancel()
			w.must(err)
			reply := exchange(s, request)
			_ = s.Reset()
			if slices.ContainsFunc(secrets, func(secret []byte) bool { return bytes.Contains(reply, secret) }) {
				gave = append(gave, questions[i].protocol)
			}
			var hop circuit.HopMessage
			if questions[i].protocol == "/hop" && protodelim.UnmarshalFrom(bytes.NewReader(reply), &hop) == nil && hop.GetStatus() == circuit.Status_OK && !open {
				gave = append(gave, "a relay")
			}
		}
	}
	if count, err := founder.Count(w.ctx()); err != nil || count != 1 {
		gave = append(gave, "storage")
	}
	return slices.Compact(slices.Sorted(slices.Values(gave)))
}

// exchange returns the first reply, with its length. A refusal may come as a reset, at any step.
func exchange(s network.Stream, request []byte) []byte {
	if _, _ = s.Write(request); request == nil {
		_ = s.CloseWrite()
	}
	var reply bytes.Buffer
	reader := bufio.NewReader(io.TeeReader(s, &reply))
	size, _ := binary.ReadUvarint(reader)
	_, _ = reader.Discard(int(size))
	return reply.Bytes()
}

// question has the requests for the protocols whose IDs contain some text.
type question struct {
	protocol string
	requests [][]byte
}

func questionsOf(w world, stranger host.Host, network string, member peer.ID) []question {
	frames := func(messages ...wire.Message) (requests [][]byte) {
		for _, m := range messages {
			frame, err := wire.Append(nil, wire.Frame{Message: m})
			w.must(err)
			requests = append(requests, frame)
		}
		return requests
	}
	delimited := func(messages ...proto.Message) (requests [][]byte) {
		for _, m := range messages {
			var frame bytes.Buffer
			_, err := protodelim.MarshalTo(&frame, m)
			w.must(err)
			requests = append(requests, frame.Bytes())
		}
		return requests
	}
	record := protocol.Record{Name: "litter", Seq: 1}
	w.must(record.Sign(network, stranger.Peerstore().PrivKey(stranger.ID())))
	pretender, err := access.AdminOf(network, overlay.NewKey())
	w.must(err)
	proof, err := pretender.Prove(stranger.ID(), nil)
	w.must(err)

	nothing := [][]byte{nil}
	return []question{
		{"/door/", delimited(&accesspb.Knock{Digest: []byte{1}, WantsUsers: true}, &accesspb.Knock{Proof: proof, Digest: []byte{1}, WantsUsers: true})},
		{"/hello", frames(&wire.Hello{})},
		{"/graph/", frames(&wire.Locate{Peer: member}, &wire.Inspect{Window: ring.AllNames, Limit: 10}, &wire.Examine{Inquiries: []wire.Inquiry{{Window: ring.AllNames}}})},
		{"/kad/", delimited(kad.NewMessage(kad.Message_FIND_NODE, []byte(member), 0))},
		{"/gateway/", delimited(&pb.Request{List: &pb.List{}}, &pb.Request{Publish: &pb.Publish{Record: gatewaytest.Signed(record)}})},
		{"/hop", delimited(
			&circuit.HopMessage{Type: circuit.HopMessage_RESERVE.Enum()},
			&circuit.HopMessage{Type: circuit.HopMessage_CONNECT.Enum(), Peer: &circuit.Peer{Id: []byte(member)}},
		)},
		// These are libp2p's own, and speak only of the two ends.
		{"/ipfs/id/", nothing}, {"/ipfs/ping/", nothing}, {"/stop", nothing}, {"/libp2p/autonat/", nothing}, {"/libp2p/dcutr", nothing},
	}
}
