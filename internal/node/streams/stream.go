package streams

import (
	"bufio"
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	bufferpool "github.com/libp2p/go-buffer-pool"
	"github.com/libp2p/go-libp2p/core/network"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/conns"
	"github.com/skipgraph/skipgraph/protocol"
)

var errAborted = errors.New("the stream was ended, or ran out of time")

// stream carries frames, one exchange at a time. Only abort may be called
// concurrently.
type stream struct {
	raw        network.Stream
	inbound    bool
	reader     *bufio.Reader
	negotiated io.ReadWriter
	// timer aborts the stream. Stream deadlines would not end the waits between
	// reads and writes, and not every transport has them.
	timer   *time.Timer
	aborted atomic.Bool
	dead    chan struct{}

	// sentRecord is the version of this peer's addresses that the other end has.
	sentRecord *[]byte
	idleSince  time.Time
	// sent and received count bytes since takeCounts.
	sent, received int
}

// newStream puts raw under skipgraph's resource limits, or resets it.
func newStream(raw network.Stream, negotiated io.ReadWriter, inbound bool) (*stream, error) {
	if err := raw.Scope().SetService(protocol.Service); err != nil {
		_ = raw.ResetWithError(network.StreamResourceLimitExceeded)
		return nil, err
	}
	return &stream{raw: raw, inbound: inbound, reader: bufio.NewReaderSize(negotiated, 512), negotiated: negotiated, dead: make(chan struct{})}, nil
}

func openStream(ctx context.Context, conn network.Conn, id libp2p.ID) (*stream, error) {
	raw, negotiated, err := conns.OpenStream(ctx, conn, id)
	if err != nil {
		return nil, err
	}
	return newStream(raw, negotiated, false)
}

// abort ends the stream, and everything that waits on it.
func (s *stream) abort() {
	if s.aborted.CompareAndSwap(false, true) {
		close(s.dead)
		conns.Abort(s.raw)
	}
}

// abortAfter replaces the stream's time limit.
func (s *stream) abortAfter(d time.Duration) {
	if s.timer == nil {
		s.timer = time.AfterFunc(d, s.abort)
	} else {
		s.timer.Reset(d)
	}
}

// liftLimit undoes abortAfter, and reports whether that was in time.
func (s *stream) liftLimit() bool { return s.timer.Stop() }

func (s *stream) sleep(d time.Duration) error {
	if d <= 0 {
		return nil
	}
	select {
	case <-time.After(d):
		return nil
	case <-s.dead:
		return errAborted
	}
}

// memoryRetry separates the requests for memory that the resource manager refuses.
var memoryRetry = timing.Backoff{First: time.Millisecond, Max: 100 * time.Millisecond}

// reserve takes memory for an incoming frame from the resource manager. It waits
// rather than fail, because a shortage passes as other frames are read. Outgoing
// frames reserve none: two peers could each fill up with frames that the other
// then has no memory to read. The backlog bounds those.
func (s *stream) reserve(size int) error {
	for pauses := 0; s.raw.Scope().ReserveMemory(size, network.ReservationPriorityHigh) != nil; pauses++ {
		if err := s.sleep(memoryRetry.After(pauses)); err != nil {
			return err
		}
	}
	return nil
}

var writeBuffers = sync.Pool{New: func() any { return new([]byte) }}

// encodingError is a message that this peer should not have made.
type encodingError struct{ error }

// encode puts a frame in buffer, with ownRecord if this stream has not
// carried it yet.
func (s *stream) encode(buffer *[]byte, frame wire.Frame, ownRecord *[]byte) (err error) {
	if ownRecord != s.sentRecord {
		frame.PeerRecord, s.sentRecord = *ownRecord, ownRecord
	}
	if s.raw.Conn().Stat().Limited {
		*buffer, err = appendShort((*buffer)[:0], frame)
	} else {
		*buffer, err = wire.Append((*buffer)[:0], frame)
	}
	if err != nil {
		log.Errorw("cannot send a message", "err", err)
		return encodingError{err}
	}
	return nil
}

func (s *stream) write(frame []byte) error {
	n, err := s.negotiated.Write(frame)
	s.sent += n
	return err
}

func (s *stream) writeRequest(request wire.Frame, ownRecord *[]byte) error {
	buffer := writeBuffers.Get().(*[]byte)
	defer writeBuffers.Put(buffer)
	if err := s.encode(buffer, request, ownRecord); err != nil {
		return err
	}
	return s.write(*buffer)
}

func (s *stream) readSize() (int, error) { return wire.ReadSize(s.reader) }

// received is a frame, with the peers that it names as hosts.
type received struct {
	wire.Frame
	hosts []ring.Peer
}

func (s *stream) readFrame(size int) (in received, err error) {
	if size > smallFrame {
		if err := s.reserve(size); err != nil {
			return in, err
		}
		defer s.raw.Scope().ReleaseMemory(size)
	}
	buffer := bufferpool.Get(size)
	defer bufferpool.Put(buffer)
	if _, err := io.ReadFull(s.reader, buffer); err != nil {
		return in, err
	}
	s.received += protowire.SizeBytes(size)
	in.Frame, in.hosts, err = wire.Decode(buffer)
	return in, err
}

// exchange sends a request and reads its reply.
func (s *stream) exchange(request wire.Frame, ownRecord *[]byte) (received, error) {
	if err := s.writeRequest(request, ownRecord); err != nil {
		return received{}, err
	}
	size, err := s.readSize()
	if err != nil {
		return received{}, err
	}
	return s.readFrame(size)
}

func (s *stream) takeCounts() (sent, received int) {
	sent, received = s.sent, s.received
	s.sent, s.received = 0, 0
	return sent, received
}
