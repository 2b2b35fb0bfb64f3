package liars_test

import (
	"bufio"
	"bytes"
	"io"
	"strings"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// mouth is a host that can change its node's replies on their way out.
type mouth struct {
	host.Host
	lie atomic.Pointer[func(request, reply wire.Message)]
}

// lies has m pass each reply of one kind through alter from now on.
func lies[Request, Reply wire.Message](m *member, alter func(Request, Reply)) {
	m.lie.Store(new(func(request, reply wire.Message) {
		if reply, ok := reply.(Reply); ok {
			alter(request.(Request), reply)
		}
	}))
}

func (m *mouth) SetStreamHandler(id libp2p.ID, handle network.StreamHandler) {
	m.Host.SetStreamHandler(id, func(s network.Stream) {
		if strings.HasPrefix(string(id), protocol.GraphPrefix) {
			s = &lyingStream{Stream: s, mouth: m}
		}
		handle(s)
	})
}

// lyingStream relies on a node writing each reply in one piece.
type lyingStream struct {
	network.Stream
	mouth *mouth
	heard bytes.Buffer
}

func (s *lyingStream) Read(b []byte) (int, error) { return io.TeeReader(s.Stream, &s.heard).Read(b) }

func (s *lyingStream) Write(b []byte) (int, error) {
	request, reply := must(readFrame(&s.heard)), must(readFrame(bytes.NewBuffer(b)))
	if lie := s.mouth.lie.Load(); lie != nil {
		(*lie)(request.Message, reply.Message)
	}
	_, err := s.Stream.Write(must(wire.Append(nil, reply)))
	return len(b), err
}

type frameReader interface {
	io.Reader
	io.ByteReader
}

func readFrame(r frameReader) (wire.Frame, error) {
	size, err := wire.ReadSize(r)
	if err != nil {
		return wire.Frame{}, err
	}
	b := make([]byte, size)
	if _, err := io.ReadFull(r, b); err != nil {
		return wire.Frame{}, err
	}
	frame, _, err := wire.Decode(b)
	return frame, err
}

// ask sends a request in m's name, behind its node's back. It returns nil for a
// refusal, and for a stream that was ended.
func (m *member) ask(to *member, request wire.Message) wire.Message {
	ctx := m.world.context()
	s := must(must(m.Network().DialPeer(ctx, to.ID())).NewStream(ctx))
	defer func() { _ = s.Reset() }()
	negotiated := multistream.NewMSSelect(s, m.world.settings.ProtocolID())
	if _, err := negotiated.Write(must(wire.Append(nil, wire.Frame{Message: request}))); err != nil {
		return nil
	}
	reply, _ := readFrame(bufio.NewReader(negotiated))
	return reply.Message
}
