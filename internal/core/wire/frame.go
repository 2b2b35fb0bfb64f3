// Package wire defines the messages that peers exchange, and turns them into
// frames and back.
//
// Decoding checks form and size, and bounds what it allocates. Whether a message
// is true, or a fitting answer, is for its receiver to judge.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

// Bounds on one frame, besides protocol.MaxFrame. The graph fills a message to
// about 11,000 keys or 1 MiB of names.
const (
	maxKeys = 1 << 16
	// maxNameBytes bounds a frame's names once the front coding is undone.
	maxNameBytes = 4 << 20
	// maxBoundName leaves room for bounds that are made by extending a name.
	maxBoundName = 2 * protocol.MaxName
	// maxPeerID fits every libp2p peer ID, and the bound just after it.
	maxPeerID = 64
	// maxPeerRecord fits about a hundred addresses.
	maxPeerRecord = 8 << 10
	maxReason     = 2 << 10
	// roomForAsked is the length to which Gap.Asked may grow a frame's list of
	// peers. Further ones are left out, which only costs hints in the reply.
	roomForAsked = 4096
)

// ErrMalformed is wrapped by every error about a frame that no correct peer sends.
var ErrMalformed = errors.New("malformed frame")

// Frame is what travels on a stream.
type Frame struct {
	// Message is nil for a refusal, and for a kind that is not known.
	Message Message
	// PeerRecord is the sender's signed peer record, if it chose to send it.
	PeerRecord []byte
	// Lists are the sender's.
	Lists Lists
}

var encoders = sync.Pool{New: func() any { return newEncoder() }}

// Append appends f to dst, after its length. A peer record that is too long to
// be accepted is left out.
func Append(dst []byte, f Frame) ([]byte, error) {
	e := encoders.Get().(*encoder)
	defer encoders.Put(e)
	defer e.reset()

	var out pb.Frame
	out.HasAllowList, out.HasWritersList = f.Lists.Allow, f.Lists.Writers
	if len(f.PeerRecord) <= maxPeerRecord {
		out.PeerRecord = f.PeerRecord
	}
	if f.Message != nil {
		e.message(&out, f.Message)
	}
	if out.Keys = e.finish(); e.err != nil {
		return dst, fmt.Errorf("encoding %s: %w", f.Message.Kind(), e.err)
	}
	size := proto.Size(&out)
	if size > protocol.MaxFrame {
		return dst, fmt.Errorf("encoding %s: %w", f.Message.Kind(), tooLong(uint64(size)))
	}
	return proto.MarshalOptions{UseCachedSize: true}.MarshalAppend(binary.AppendUvarint(dst, uint64(size)), &out)
}

// ReadSize reads the length that goes before a frame, and refuses one that is
// past protocol.MaxFrame.
func ReadSize(r io.ByteReader) (int, error) {
	const longest = 5 // Enough to say what a peer that claims gigabytes claims.
	var size uint64
	for i := range longest {
		b, err := r.ReadByte()
		if err != nil {
			return 0, err
		}
		if size |= uint64(b&0x7f) << (7 * i); b >= 0x80 {
			continue
		}
		if size > protocol.MaxFrame {
			return 0, tooLong(size)
		}
		return int(size), nil
	}
	return 0, fmt.Errorf("%w: its length does not end", ErrMalformed)
}

func tooLong(size uint64) error {
	return fmt.Errorf("%w: %d bytes, and the limit is %d", ErrMalformed, size, protocol.MaxFrame)
}

// Decode parses a frame without its length, and also returns the peers that it
// names as hosts. Nothing in the result aliases b. The names of keys share one
// buffer, so whoever keeps a few for long should clone them; the names of whole
// records are their own.
func Decode(b []byte) (f Frame, hosts []ring.Peer, err error) {
	if err := checkCounts(b); err != nil {
		return Frame{}, nil, err
	}
	var in pb.Frame
	if err := (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(b, &in); err != nil {
		return Frame{}, nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	var d decoder
	d.require(len(in.PeerRecord) <= maxPeerRecord, "the peer record is too long")
	hosts = d.start(in.Keys, references(&in))
	message := d.message(&in)
	d.require(message == nil || len(d.rest) == 0, "keys are left over")
	if d.err != nil {
		return Frame{}, nil, d.err
	}
	return Frame{message, in.PeerRecord, Lists{Allow: in.HasAllowList, Writers: in.HasWritersList}}, hosts, nil
}

// references returns how many peers a frame may list besides those of its keys. A
// kind that is not known gets the most.
func references(in *pb.Frame) int {
	if in.Body == nil {
		return roomForAsked
	}
	count := len(in.GetProbe().GetRumours()) + len(in.GetWalk().GetAsked()) + len(in.GetScanned().GetPartitioned()) + len(in.GetScanned().GetRejoining())
	for _, answer := range in.GetScannedEach().GetAnswers() {
		count += len(answer.GetPartitioned()) + len(answer.GetRejoining())
	}
	return min(count, roomForAsked)
}

// inspection keeps the first thing found wrong with a frame, so that the code that
// walks one can run straight through.
type inspection struct{ err error }

func (v *inspection) require(ok bool, otherwise string) bool {
	if !ok && v.err == nil {
		v.err = fmt.Errorf("%w: %s", ErrMalformed, otherwise)
	}
	return v.err == nil
}
