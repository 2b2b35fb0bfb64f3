package wire

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

// logMessage is message for the messages of log.go.
func (e bucketEncoder) logMessage(out *pb.Frame, m Message) {
	switch m := m.(type) {
	case *Subscribe:
		out.Body = &pb.Frame_Subscribe{Subscribe: &pb.Subscribe{Query: e.frame.query(m.Query), Id: m.ID, Run: m.After.Run, After: m.After.At, Cancel: m.Cancel}}
	case *Logged:
		out.Body = &pb.Frame_Logged{Logged: e.logged(m)}
	case *Notify:
		out.Body = &pb.Frame_Notify{Notify: &pb.Notify{Id: m.ID, Log: e.logged(&m.Log)}}
	case *Notified:
		out.Body = &pb.Frame_Notified{Notified: &pb.Notified{Known: m.Known, Taken: m.Taken}}
	case *Inventory:
		e.frame.span(m.Window)
		out.Body = &pb.Frame_Inventory{Inventory: &pb.Inventory{Run: m.At.Run, At: m.At.At, Changed: m.Changed}}
	case *Inventoried:
		e.frame.key(m.To)
		out.Body = &pb.Frame_Inventoried{Inventoried: &pb.Inventoried{Run: m.Head.Run, Head: m.Head.At, Known: m.Known, Buckets: joinIDs(m.Buckets), Ended: joinIDs(m.Ended)}}
	case *Describe:
		out.Body = &pb.Frame_Describe{Describe: &pb.Describe{Buckets: joinIDs(m.Buckets)}}
	case *Described:
		out.Body = &pb.Frame_Described{Described: &pb.Described{Buckets: e.descriptors(m.Buckets)}}
	default:
		e.bucketMessage(out, m)
	}
}

func (d bucketDecoder) logMessage(in *pb.Frame) Message {
	switch body := in.Body.(type) {
	case *pb.Frame_Subscribe:
		m := body.Subscribe
		return &Subscribe{Query: d.frame.query(m.Query), ID: m.Id, After: Position{m.Run, m.After}, Cancel: m.Cancel}
	case *pb.Frame_Logged:
		return new(d.logged(body.Logged))
	case *pb.Frame_Notify:
		return &Notify{ID: body.Notify.Id, Log: d.logged(body.Notify.Log)}
	case *pb.Frame_Notified:
		return &Notified{Known: body.Notified.Known, Taken: body.Notified.Taken}
	case *pb.Frame_Inventory:
		return &Inventory{Window: d.bounds(), At: Position{body.Inventory.Run, body.Inventory.At}, Changed: body.Inventory.Changed}
	case *pb.Frame_Inventoried:
		m := body.Inventoried
		return &Inventoried{To: d.bound(), Head: Position{m.Run, m.Head}, Known: m.Known, Buckets: d.ids(m.Buckets, MaxBatch), Ended: d.ids(m.Ended, MaxBatch)}
	case *pb.Frame_Describe:
		return &Describe{Buckets: d.ids(body.Describe.Buckets, MaxLeads)}
	case *pb.Frame_Described:
		return &Described{Buckets: d.descriptors(body.Described.Buckets)}
	}
	return d.bucketMessage(in)
}

func (e bucketEncoder) logged(m *Logged) *pb.Logged {
	var bucket descriptor.ID
	at := m.From
	return &pb.Logged{Run: m.Run, From: m.From, To: m.To, Head: m.Head, Entries: column(m.Entries, func(entry LogEntry) *pb.LogEntry {
		out := &pb.LogEntry{Step: entry.At - at, Kind: pb.EntryKind(entry.Kind)}
		if entry.Bucket != bucket {
			out.Bucket = entry.Bucket[:]
		}
		if entry.Kind.HasRecord() {
			out.Body = e.frame.record(*entry.Record)
		} else {
			e.frame.span(entry.Span)
			out.Buckets = e.descriptors(entry.Buckets)
		}
		at, bucket = entry.At, entry.Bucket
		return out
	})}
}

func (d bucketDecoder) logged(m *pb.Logged) Logged {
	last := LogEntry{At: m.GetFrom()}
	return Logged{Run: m.GetRun(), From: m.GetFrom(), To: m.GetTo(), Head: m.GetHead(), Entries: each(d.frame, m.GetEntries(), func(in *pb.LogEntry) LogEntry {
		entry := LogEntry{At: last.At + in.Step, Kind: enum(d.frame, in.Kind, Moved), Bucket: last.Bucket}
		if len(in.Bucket) > 0 {
			entry.Bucket = d.id(in.Bucket)
		}
		if entry.Kind.HasRecord() {
			entry.Record = new(d.frame.record(in.Body))
		} else {
			entry.Span, entry.Buckets = d.frame.span(), d.descriptors(in.Buckets)
		}
		last = entry
		return entry
	})}
}

func joinIDs(ids []descriptor.ID) (joined []byte) {
	for _, id := range ids {
		joined = append(joined, id[:]...)
	}
	return joined
}

func (d bucketDecoder) ids(joined []byte, most int) (ids []descriptor.ID) {
	const size = len(descriptor.ID{})
	if d.frame.require(len(joined)%size == 0 && len(joined) <= most*size, "a list of buckets has the wrong length") {
		for id := range slices.Chunk(joined, size) {
			ids = append(ids, descriptor.ID(id))
		}
	}
	return ids
}
