package wire

import (
	"cmp"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

func (e bucketEncoder) descriptor(b *descriptor.Descriptor) *pb.Descriptor {
	e.frame.span(b.Span)
	return &pb.Descriptor{
		Generation: e.generation(b.Generation), Epoch: b.Epoch, Stores: e.voters(b.Voters),
		CutGeneration: e.generation(b.Cut.Generation), CutEpoch: b.Cut.Epoch, Sources: column(b.Sources, encodeID),
	}
}

func (d bucketDecoder) descriptor(m *pb.Descriptor) *descriptor.Descriptor {
	b := descriptor.Descriptor{
		Span: d.frame.span(), Voters: d.voters(m.GetStores()), Sources: each(d.frame, m.GetSources(), d.id),
		Version: descriptor.Version{Generation: d.generation(m.GetGeneration()), Epoch: m.GetEpoch()},
		Cut:     descriptor.Version{Generation: d.generation(m.GetCutGeneration()), Epoch: m.GetCutEpoch()},
	}
	if err := b.Check(); err != nil {
		d.frame.require(false, err.Error())
	}
	return descriptor.New(b)
}

func (e bucketEncoder) descriptors(list []*descriptor.Descriptor) []*pb.Descriptor {
	e.frame.require(len(list) <= MaxLeads, "it lists too many buckets")
	return column(list, e.descriptor)
}

func (d bucketDecoder) descriptors(list []*pb.Descriptor) []*descriptor.Descriptor {
	d.frame.require(len(list) <= MaxLeads, "it lists too many buckets")
	return each(d.frame, list, d.descriptor)
}

// host sends a peer as its anchor, so that the receiver knows whom to ask for its addresses.
func (e bucketEncoder) host(p ring.Peer) { e.frame.key(ring.Anchor(p)) }

func (d bucketDecoder) host() ring.Peer {
	k := d.frame.key()
	d.frame.require(k.IsNode(), "a host is nobody")
	return k.Host
}

func (e bucketEncoder) voters(voters descriptor.Voters) (stores []uint64) {
	return column(voters, func(v descriptor.Voter) uint64 {
		e.host(v.Host)
		return uint64(v.Store)
	})
}

func (d bucketDecoder) voters(stores []uint64) descriptor.Voters {
	return each(d.frame, stores, func(store uint64) descriptor.Voter {
		return descriptor.Voter{Host: d.host(), Store: descriptor.StoreID(store)}
	})
}

func (e bucketEncoder) change(c *descriptor.Change) *pb.Change {
	if c == nil {
		return nil
	}
	out := &pb.Change{Successors: e.descriptors(c.Successors)}
	if c.Annexed != nil {
		out.Annexed = e.descriptor(c.Annexed)
	}
	return out
}

func (d bucketDecoder) change(m *pb.Change) *descriptor.Change {
	if m == nil {
		return nil
	}
	c := &descriptor.Change{Successors: d.descriptors(m.Successors)}
	if m.Annexed != nil {
		c.Annexed = d.descriptor(m.Annexed)
	}
	return c
}

// generation sends one that the frame's descriptors have just named as an empty message. Nearly all are the same.
func (e bucketEncoder) generation(g descriptor.Generation) *pb.Generation {
	switch g {
	case descriptor.Generation{}:
		return nil
	case e.frame.generation:
		return &pb.Generation{}
	}
	e.frame.generation = g
	return encodeGeneration(g)
}

func (d bucketDecoder) generation(m *pb.Generation) descriptor.Generation {
	if m == nil {
		return descriptor.Generation{}
	}
	d.frame.generation = cmp.Or(decodeGeneration(m), d.frame.generation)
	return d.frame.generation
}

func encodeGeneration(g descriptor.Generation) *pb.Generation {
	if g == (descriptor.Generation{}) {
		return nil
	}
	return &pb.Generation{Number: g.Number, Born: g.Born, Nonce: g.Nonce, Origin: g.Origin}
}

func decodeGeneration(m *pb.Generation) descriptor.Generation {
	return descriptor.Generation{Number: m.GetNumber(), Born: m.GetBorn(), Nonce: m.GetNonce(), Origin: m.GetOrigin()}
}

func encodeID(id descriptor.ID) []byte            { return encodeHash(id) }
func (d bucketDecoder) id(b []byte) descriptor.ID { return d.hash(b) }

// encodeHash sends the zero hash as no bytes.
func encodeHash(hash [16]byte) []byte {
	if hash == [16]byte{} {
		return nil
	}
	return hash[:]
}

func (d bucketDecoder) hash(b []byte) (hash [16]byte) {
	d.frame.require(len(b) == 0 || len(b) == len(hash), "a hash has the wrong length")
	copy(hash[:], b)
	return hash
}
