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
	"google.golang.org/protobuf/proto"

	"github.com/skipgraph/skipgraph/internal/node/gateway/pb"
	"github.com/skipgraph/skipgraph/protocol"
)

// Call is a request that has been sent.
type Call struct {
	network.Stream
	reader *bufio.Reader
	used   int // bytes of events, for which no credit has been given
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
	return &Call{Stream: s, reader: bufio.NewReader(s)}, err
}

// Next returns the next reply.
func (c *Call) Next() (*pb.Reply, error) {
	reply := new(pb.Reply)
	err := protodelim.UnmarshalFrom(c.reader, reply)
	if err == nil && reply.Event != nil {
		const creditSize = 64 << 10
		for c.used += proto.Size(reply); c.used >= creditSize && err == nil; c.used -= creditSize {
			_, err = c.Write([]byte{0})
		}
	}
	return reply, err
}

// Signed returns a record as it is sent.
func Signed(r protocol.Record) *pb.Signed {
	return &pb.Signed{Name: []byte(r.Name), Publisher: []byte(r.Publisher), Body: r.AppendBody(nil)}
}
