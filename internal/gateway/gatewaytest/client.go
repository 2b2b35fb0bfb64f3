// Package gatewaytest is a bare client of the gateway protocol, for tests and benchmarks.
// It checks nothing.
package gatewaytest

import (
	"bufio"
	"context"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/encoding/protodelim"

	"github.com/skipgraph/skipgraph/internal/gateway/pb"
	"github.com/skipgraph/skipgraph/protocol"
)

// Call is a request that has been sent.
type Call struct {
	network.Stream
	reader *bufio.Reader
}

// Send opens a stream to a gateway, and sends a request on it unless that is nil.
func Send(ctx context.Context, h host.Host, gateway peer.AddrInfo, networkName string, request *pb.Request) (*Call, error) {
	if err := h.Connect(ctx, gateway); err != nil {
		return nil, err
	}
	s, err := h.NewStream(ctx, gateway.ID, protocol.GatewayID(networkName))
	if err != nil {
		return nil, err
	}
	if request == nil {
		_, err = s.Write(nil)
	} else {
		_, err = protodelim.MarshalTo(s, request)
	}
	return &Call{s, bufio.NewReader(s)}, err
}

// Next returns the next reply.
func (c *Call) Next() (*pb.Reply, error) {
	reply := new(pb.Reply)
	return reply, protodelim.UnmarshalFrom(c.reader, reply)
}

// Signed returns a record as it is sent.
func Signed(r protocol.Record) *pb.Signed {
	return &pb.Signed{Name: []byte(r.Name), Publisher: []byte(r.Publisher), Body: r.AppendBody(nil)}
}
