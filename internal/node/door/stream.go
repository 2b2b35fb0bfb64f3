package door

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/access/pb"
	"github.com/skipgraph/skipgraph/internal/node/conns"
	"github.com/skipgraph/skipgraph/protocol"
)

// maxFields fits a charter and the users of its passes. An empty field takes many times its size in memory.
const maxFields = 1 << 18

// stream carries messages, each after its length.
type stream struct {
	raw        network.Stream
	negotiated io.ReadWriter
	reader     *bufio.Reader
}

// exchange runs talk on a stream until ctx ends, and then closes the stream.
func exchange(ctx context.Context, raw network.Stream, negotiated io.ReadWriter, talk func(*stream) error) error {
	defer context.AfterFunc(ctx, func() { conns.Abort(raw) })()
	defer func() { _ = raw.Close() }()
	if err := raw.Scope().SetService(protocol.Service); err != nil {
		return err
	}
	err := talk(&stream{raw, negotiated, bufio.NewReaderSize(negotiated, 512)})
	if err != nil && ctx.Err() != nil {
		err = fmt.Errorf("it did not answer: %w", ctx.Err())
	}
	return err
}

func (s *stream) send(m proto.Message) error {
	if err := s.reserve(proto.Size(m)); err != nil {
		return err
	}
	var frame bytes.Buffer
	if _, err := protodelim.MarshalTo(&frame, m); err != nil {
		return err
	}
	_, err := frame.WriteTo(s.negotiated)
	return err
}

func (s *stream) receive(m proto.Message, most uint64) error {
	size, err := binary.ReadUvarint(s.reader)
	if err != nil {
		return err
	}
	if size > most {
		return fmt.Errorf("it sent a message of %d bytes, and the most is %d", size, most)
	}
	if err := s.reserve(int(size)); err != nil {
		return err
	}
	frame := make([]byte, size)
	if _, err := io.ReadFull(s.reader, frame); err != nil {
		return err
	}
	return decode(frame, m)
}

func decode(frame []byte, m proto.Message) error {
	if err := wire.CheckCounts(frame, m.ProtoReflect().Descriptor(), maxFields); err != nil {
		return err
	}
	return proto.Unmarshal(frame, m)
}

// reserve counts a long message against the host's limits, until the stream ends. It may take the
// last of the memory, since it may bring a revocation.
func (s *stream) reserve(size int) error {
	if size <= maxKnock {
		return nil
	}
	return s.raw.Scope().ReserveMemory(size, network.ReservationPriorityAlways)
}

func (s *stream) refuse(answer *pb.Answer) error { return errors.Join(s.send(answer), s.awaitEnd()) }

// awaitEnd returns when the other side has closed the stream, and so has acted on all that it was sent.
func (s *stream) awaitEnd() error {
	if _, err := s.reader.ReadByte(); !errors.Is(err, io.EOF) {
		return errors.Join(errors.New("it did not end the exchange"), err)
	}
	return nil
}

// turns lets each peer exchange one charter at a time, since that may take megabytes.
type turns struct {
	// taken has a channel for each peer, which is closed when its turn ends.
	taken sync.Map
}

func (t *turns) take(ctx context.Context, id peer.ID) (end func(), err error) {
	for own := make(chan struct{}); ; {
		other, busy := t.taken.LoadOrStore(id, own)
		if !busy {
			return func() {
				t.taken.Delete(id)
				close(own)
			}, nil
		}
		select {
		case <-other.(chan struct{}):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
