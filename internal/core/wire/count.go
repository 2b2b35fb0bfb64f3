package wire

import (
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/skipgraph/skipgraph/protocol/pb"
)

// Bounds on the elements of a frame. Two bytes on the wire can become a hundred
// in memory, so a bound on bytes alone would let one frame cost 200 MB.
const (
	maxFields  = 1 << 15
	maxNumbers = 6 * maxKeys
)

// counter counts a frame's elements without allocating any.
type counter struct {
	inspection
	fields, numbers int
	mostFields      int
}

// checkCounts refuses a frame that protobuf could not decode in bounded memory.
func checkCounts(frame []byte) error {
	return CheckCounts(frame, (*pb.Frame)(nil).ProtoReflect().Descriptor(), maxFields)
}

// CheckCounts is checkCounts for the messages of another protocol, whose schema has no cycle.
func CheckCounts(frame []byte, message protoreflect.MessageDescriptor, mostFields int) error {
	if len(frame) <= mostFields {
		return nil // Every element takes at least a byte.
	}
	c := counter{mostFields: mostFields}
	c.count(frame, message)
	return c.err
}

// count recurses only as deep as the schema, which has no cycle.
func (c *counter) count(b []byte, message protoreflect.MessageDescriptor) {
	for len(b) > 0 {
		number, wireType, size := protowire.ConsumeField(b)
		c.fields++
		if !c.require(size > 0, "it is not protobuf") || !c.require(c.fields <= c.mostFields, "it has too many fields") {
			return
		}
		if field := message.Fields().ByNumber(number); field != nil && wireType == protowire.BytesType {
			content, _ := protowire.ConsumeBytes(b[tagSize(b):])
			c.countInside(content, field)
		}
		b = b[size:]
	}
}

func (c *counter) countInside(content []byte, field protoreflect.FieldDescriptor) {
	switch {
	case field.Message() != nil:
		c.count(content, field.Message())
	case field.IsPacked():
		for _, b := range content {
			c.numbers += int(^b >> 7) // The last byte of a varint.
		}
		c.require(c.numbers <= maxNumbers, "it has too many numbers")
	}
}

func tagSize(field []byte) int {
	_, _, size := protowire.ConsumeTag(field)
	return size
}
