package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

func encode(t testing.TB, m Message) []byte {
	t.Helper()
	framed, err := Append(nil, Frame{Message: m})
	if err != nil {
		t.Fatal(err)
	}
	return framed
}

func unframe(t testing.TB, framed []byte) []byte {
	t.Helper()
	r := bytes.NewBuffer(framed)
	if size, err := ReadSize(r); err != nil || size != r.Len() {
		t.Fatalf("a frame of %d bytes says %d, %v", r.Len(), size, err)
	}
	return r.Bytes()
}

func roundTrip(t *testing.T, m Message) {
	t.Helper()
	b := unframe(t, encode(t, m))
	got, _, err := Decode(b)
	clear(b) // The transport reuses its buffer.
	if !reflect.DeepEqual(got.Message, m) {
		t.Fatalf("got %+v, %v\nwant %+v", got.Message, err, m)
	}
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// fill sets every field at random, so that one which the codec forgets is noticed.
func fill(random *rand.Rand, v reflect.Value) {
	somePeer := func() ring.Peer { return ring.PeerOf(pick(random, "", "p", "q", "q\x00")) }
	someName := func() string { return pick(random, "a", "ab", "abcdefghij", "abcdefghik", "b\xff", ring.End.Name[1:]) }
	switch target := v.Addr().Interface().(type) {
	case *ring.Peer:
		*target = somePeer()
	case *ring.Key:
		*target = pick(random, ring.Start, ring.End, ring.Anchor(somePeer()), ring.Key{Name: someName(), Publisher: somePeer(), Host: somePeer()})
	case *Scanned:
		fillByKind(random, v)
		target.Before.Payload = nil
	case *query.Query:
		fillByKind(random, v)
		*target = target.ForHosts()
		if window := target.Window; random.IntN(2) == 0 && target.Match("a*.{b,c}") == nil {
			target.Window = window
		}
	case *error: // a query's Fault, which is not for hosts
	case *Scan:
		fillByKind(random, v)
		target.Names = pick(random, nil, []string{"a", someName()})
	case *LogEntry:
		fillByKind(random, v)
		if target.Kind = EntryKind(random.IntN(int(Moved) + 1)); target.Kind.HasRecord() {
			target.Record, target.Span, target.Buckets = new(protocol.Record), ring.Span{}, nil
			fill(random, reflect.ValueOf(target.Record).Elem())
		} else {
			target.Record = nil
		}
	case **descriptor.Descriptor:
		*target = someDescriptor(random)
	case *time.Duration:
		*target = time.Duration(random.Int32()) * time.Millisecond
	case *protocol.Record:
		*target = protocol.Record{Name: someName(), Publisher: "p", Seq: random.Uint64(), Value: []byte(someName())}
	case *time.Time:
		*target = pick(random, time.Time{}, time.Unix(random.Int64N(1<<40), random.Int64N(1e9)))
	default:
		fillByKind(random, v)
		legalise(random, target)
	}
}

func someHost(random *rand.Rand) ring.Peer { return ring.PeerOf(pick(random, "p", "q")) }

func someDescriptor(random *rand.Rand) *descriptor.Descriptor {
	d := descriptor.Descriptor{
		Span:   ring.Span{From: pick(random, ring.FirstName, ring.Key{Name: "a", Publisher: someHost(random)}), To: pick(random, ring.End, ring.Key{Name: "b"})},
		Voters: descriptor.Voters{{Host: someHost(random), Store: descriptor.StoreID(random.Uint64())}, {Host: ring.PeerOf("r"), Store: 1}}[:1+random.IntN(2)],
	}
	for _, field := range []any{&d.Version, &d.Cut, &d.Sources} {
		fill(random, reflect.ValueOf(field).Elem())
	}
	d.Sources = d.Sources[:min(len(d.Sources), 2)]
	return descriptor.New(d)
}

// legalise changes what the parts of a message about buckets may not have.
func legalise(random *rand.Rand, part any) {
	switch part := part.(type) {
	case *Read:
		part.Window = bounds(part.Window)
	case *Slice:
		part.Window = bounds(part.Window)
	case *Inquiry:
		part.Window = bounds(part.Window)
	case *Site:
		part.Weight %= MaxWeight
	case *Inventory:
		part.Window = bounds(part.Window)
	case *Inventoried:
		part.To = part.To.Before()
	case *Want:
		part.Window = bounds(part.Window)
	case *Difference:
		part.Window = bounds(part.Window)
	case *Reservation:
		part.Span = bounds(part.Span)
	case *Head:
		part.Key = part.Key.Before()
	case *Cuts:
		for i := range part.At {
			part.At[i] = part.At[i].Before()
		}
	case *Parcel:
		if part.Records != nil {
			part.Heads = nil
		}
	case *Rows:
		if len(part.Ages) != len(part.Records) {
			part.Ages = nil
		}
	case *descriptor.Voter:
		part.Host = someHost(random)
	case *Survivor:
		part.Host = someHost(random)
	case *agree.Request:
		if part.Step = pick(random, agree.Accept, agree.Decide); part.Change == nil {
			part.Step = agree.Prepare
		}
	}
}

func bounds(s ring.Span) ring.Span { return ring.Span{From: s.From.Before(), To: s.To.Before()} }

func fillByKind(random *rand.Rand, v reflect.Value) {
	switch v.Kind() {
	case reflect.Func:
	case reflect.Bool:
		v.SetBool(pick(random, true, false))
	case reflect.Uint8: // Every enum has at least three values.
		v.SetUint(random.Uint64N(3))
	case reflect.Uint32, reflect.Uint64:
		v.SetUint(random.Uint64())
	case reflect.Int, reflect.Int64:
		v.SetInt(int64(random.Int32()))
	case reflect.String:
		v.SetString(pick(random, "", "text", "naïve"))
	case reflect.Pointer:
		if pick(random, true, false) {
			v.Set(reflect.New(v.Type().Elem()))
			fill(random, v.Elem())
		}
	case reflect.Slice, reflect.Array:
		if n := random.IntN(5); n > 0 && v.Kind() == reflect.Slice {
			v.Set(reflect.MakeSlice(v.Type(), n, n))
		}
		for i := range v.Len() {
			fill(random, v.Index(i))
		}
	default:
		for i := range v.NumField() {
			if v.Field(i).CanSet() {
				fill(random, v.Field(i))
			}
		}
	}
}

func TestEveryFieldOfEveryMessageRoundTrips(t *testing.T) {
	kinds := samples()
	if bodies := new(pb.Frame).ProtoReflect().Descriptor().Oneofs().Get(0).Fields().Len(); bodies != len(kinds) {
		t.Fatalf("the schema has %d bodies, and there are %d samples", bodies, len(kinds))
	}
	random := rand.New(rand.NewPCG(1, 2))
	for _, kind := range kinds {
		for range 200 {
			m := reflect.New(reflect.TypeOf(kind).Elem())
			fill(random, m.Elem())
			roundTrip(t, m.Interface().(Message))
		}
	}
}

func TestTheSamplesRoundTrip(t *testing.T) {
	for _, m := range samples() {
		roundTrip(t, m)
	}
}

func TestDecodeNamesHostsButNotPublishers(t *testing.T) {
	publisher, host := ring.PeerOf("publisher"), ring.PeerOf("host")
	_, hosts, err := Decode(unframe(t, encode(t, &Find{Targets: []ring.Key{{Name: "a", Publisher: publisher, Host: host}, ring.Anchor(host), ring.End}})))
	if !slices.Equal(hosts, []ring.Peer{host}) {
		t.Errorf("got %v, %v", hosts, err)
	}
}

func TestCommonThingsAreSmall(t *testing.T) {
	for limit, m := range map[int]Message{
		3:         &Probe{},
		12:        &Probed{Digest: 1 << 63},
		24:        &Compare{Window: ring.Span{To: ring.End}},
		4096 * 12: &Walked{Views: make([]View, 4096)},
	} {
		if size := len(encode(t, m)); size > limit {
			t.Errorf("%s takes %d bytes, want at most %d", m.Kind(), size, limit)
		}
	}
}

func TestLargestHonestMessagesFit(t *testing.T) {
	long := make([]ring.Key, 2*MaxHints)
	for i := range long {
		long[i] = ring.Key{Name: fmt.Sprintf("%04d%s", i, strings.Repeat("n", protocol.MaxName-4)), Host: ring.PeerOf(fmt.Sprintf("%038d", i))}
	}
	roundTrip(t, &Find{Targets: long})

	scattered := make([]ring.Key, 12_000)
	for i := range scattered {
		scattered[i] = ring.Key{Publisher: ring.PeerOf(fmt.Sprintf("p%037d", i)), Host: ring.PeerOf(fmt.Sprintf("h%037d", i))}
	}
	roundTrip(t, &Find{Targets: scattered})
}

func TestAskedPeersNeverOverfillAFrame(t *testing.T) {
	m := &Walk{Gaps: make([]Gap, 3000)}
	for i := range m.Gaps {
		for j := range MaxAsked {
			m.Gaps[i].Asked = append(m.Gaps[i].Asked, ring.PeerOf(fmt.Sprintf("%036d%02d", i%1000, j)))
		}
	}
	frame, hosts, err := Decode(unframe(t, encode(t, m)))
	if err != nil || len(hosts) > 0 {
		t.Fatalf("%d hosts, %v", len(hosts), err)
	}
	for i, gap := range frame.Message.(*Walk).Gaps {
		if fits := i%1000 < roomForAsked/MaxAsked; fits && !slices.Equal(gap.Asked, m.Gaps[i].Asked) || !fits && gap.Asked != nil {
			t.Fatalf("gap %d has asked %v", i, gap.Asked)
		}
	}
}

func TestWhatCouldNotBeReadIsNotSent(t *testing.T) {
	for name, m := range map[string]Message{
		"long node":  &Find{Targets: []ring.Key{{Name: ring.End.Name, Host: ring.PeerOf("p")}}},
		"long bound": &Find{Targets: []ring.Key{{Name: strings.Repeat("n", maxBoundName+1)}}},
		"many keys":  &Find{Targets: make([]ring.Key, maxKeys+1)},
		"long frame": &Scanned{Items: []Item{{Payload: make([]byte, protocol.MaxFrame)}}},
	} {
		if _, err := Append(nil, Frame{Message: m}); err == nil {
			t.Errorf("%s was encoded", name)
		}
	}
}

func TestReadSizeRefusesWhatIsPastTheLimit(t *testing.T) {
	for _, claim := range []uint64{protocol.MaxFrame + 1, 4 << 30, 1 << 63} {
		if _, err := ReadSize(bytes.NewReader(binary.AppendUvarint(nil, claim))); !errors.Is(err, ErrMalformed) {
			t.Errorf("a claim of %d bytes: got %v", claim, err)
		}
	}
}

func marshal(t testing.TB, frame *pb.Frame) []byte {
	b, err := proto.Marshal(frame)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func find(keys *pb.Keys) *pb.Frame {
	return &pb.Frame{Keys: keys, Body: &pb.Frame_Find{Find: &pb.Find{}}}
}

// repeatedName is n keys that all have one name of the given length.
func repeatedName(n, length int) *pb.Keys {
	keys := &pb.Keys{
		Shared: slices.Repeat([]uint32{uint32(length)}, n), SuffixLengths: make([]int32, n), Suffixes: make([]byte, length),
		Publishers: make([]uint32, n), Hosts: make([]uint32, n),
	}
	keys.Shared[0], keys.SuffixLengths[0] = 0, int32(length)
	return keys
}

func malformedFrames() map[string]*pb.Frame {
	changed := func(change func(*pb.Keys)) *pb.Frame {
		keys := repeatedName(2, 3)
		keys.Peers = [][]byte{[]byte("p")}
		change(keys)
		return find(keys)
	}
	found := func(m *pb.Found) *pb.Frame {
		return &pb.Frame{Keys: repeatedName(2, 3), Body: &pb.Frame_Found{Found: m}}
	}
	bounds := func(count int) *pb.Keys {
		keys := repeatedName(count, 3)
		clear(keys.Hosts)
		return keys
	}
	walk := func(count uint32, asked ...uint32) *pb.Frame {
		return &pb.Frame{Keys: repeatedName(2, 3), Body: &pb.Frame_Walk{Walk: &pb.Walk{HintCounts: []uint32{0}, AskedCounts: []uint32{count}, Asked: asked}}}
	}
	return map[string]*pb.Frame{
		"missing asked peers":         walk(1),
		"asked peers left over":       walk(0, 0),
		"an unlisted asked peer":      walk(1, 1),
		"too many asked peers":        walk(MaxAsked+1, make([]uint32, MaxAsked+1)...),
		"a known end of no gap":       {Keys: repeatedName(2, 3), Body: &pb.Frame_Walk{Walk: &pb.Walk{HintCounts: []uint32{0}, AskedCounts: []uint32{0}, LeftKnown: []uint32{1}}}},
		"a scan with too many asked":  {Keys: repeatedName(2, 3), Body: &pb.Frame_Scan{Scan: &pb.Scan{Asked: make([]uint64, MaxAsked+1)}}},
		"a prefix past the last name": changed(func(k *pb.Keys) { k.Shared[1] = 4 }),
		"a suffix past the bytes":     changed(func(k *pb.Keys) { k.SuffixLengths[1] = 1 }),
		"a negative suffix":           changed(func(k *pb.Keys) { k.SuffixLengths[1] = -2 }),
		"a node at the end":           changed(func(k *pb.Keys) { k.Shared[1], k.SuffixLengths[1], k.Hosts[1] = 0, -1, 1 }),
		"a short key column":          changed(func(k *pb.Keys) { k.Hosts = k.Hosts[:1] }),
		"an unlisted peer":            changed(func(k *pb.Keys) { k.Hosts[1] = 2 }),
		"an empty peer":               changed(func(k *pb.Keys) { k.Peers[0] = nil }),
		"a long peer":                 changed(func(k *pb.Keys) { k.Peers[0] = make([]byte, maxPeerID+1) }),
		"a long bound":                find(repeatedName(1, maxBoundName+1)),
		"a short column":              found(&pb.Found{States: []pb.State{1}, HintCounts: []uint32{0}}),
		"missing hints":               found(&pb.Found{States: []pb.State{1}, Versions: []uint64{1}, HintCounts: []uint32{1 << 31}}),
		"an unknown state":            found(&pb.Found{States: []pb.State{257}, Versions: []uint64{1}, HintCounts: []uint32{0}}),
		"keys left over":              found(&pb.Found{}),
		"a cut record":                {Keys: bounds(1), Body: &pb.Frame_Deliver{Deliver: &pb.Deliver{Parcels: []*pb.Parcel{{Rows: &pb.Rows{Bodies: [][]byte{{0}}}}}}}},
		"a remark on nothing":         {Body: remarks(1)},
	}
}

// remarks returns a receipt for no records, with so many remarks on them.
func remarks(count int) *pb.Frame_Delivered {
	return &pb.Frame_Delivered{Delivered: &pb.Delivered{Receipts: []*pb.Receipt{{Remarks: slices.Repeat([]*pb.Remark{{}}, count)}}}}
}

func TestMalformedFramesAreRefused(t *testing.T) {
	for name, frame := range malformedFrames() {
		if got, _, err := Decode(marshal(t, frame)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: got %+v, %v", name, got.Message, err)
		}
	}
}

// Each fault is planted in the sample of its kind.
func TestMalformedBucketMessagesAreRefused(t *testing.T) {
	for _, test := range []struct {
		kind, fault string
		plant       func(*pb.Frame)
	}{
		{"fetch", "a short ID", func(f *pb.Frame) { f.GetFetch().Reads[0].Bucket = []byte{1} }},
		{"fetched", "too few ages", func(f *pb.Frame) { f.GetFetched().Slices[0].Rows.Ages = []uint64{1} }},
		{"examined", "an unknown state", func(f *pb.Frame) { f.GetExamined().Reports[1].Replica.State++ }},
		{"vote", "a change to prepare", func(f *pb.Frame) { f.GetVote().Motions[1].Step = pb.Step_STEP_PREPARE }},
		{"vote", "nothing to accept", func(f *pb.Frame) { f.GetVote().Motions[0].Step = pb.Step_STEP_ACCEPT }},
		{"pull", "too many fingerprints", func(f *pb.Frame) { f.GetPull().Wants[0].Have = make([]uint64, MaxFingerprints+1) }},
		{"reserve", "no source", func(f *pb.Frame) { f.GetReserve().Reservations[0].Source = nil }},
		{"introduce", "three sources", func(f *pb.Frame) { f.GetIntroduce().Introductions[0].Other.Sources = make([][]byte, 3) }},
		{"surveyed", "a voter with no host", func(f *pb.Frame) { f.Keys.Hosts[0] = 0 }},
		{"split", "a cut at a node", func(f *pb.Frame) { f.Keys.Hosts[0] = 1 }},
	} {
		all, frame := samples(), new(pb.Frame)
		sample := all[slices.IndexFunc(all, func(m Message) bool { return m.Kind() == test.kind })]
		if err := proto.Unmarshal(unframe(t, encode(t, sample)), frame); err != nil {
			t.Fatal(err)
		}
		test.plant(frame)
		if got, _, err := Decode(marshal(t, frame)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s with %s: got %+v, %v", test.kind, test.fault, got.Message, err)
		}
	}
}

func TestBombsAreRefusedBeforeTheyAreUnpacked(t *testing.T) {
	const allowance = 4 << 20
	names := repeatedName(maxKeys, 1000)
	for i := 1; i < maxKeys; i++ {
		names.SuffixLengths[i], names.Suffixes = 1, append(names.Suffixes, 'x')
	}
	for name, frame := range map[string]*pb.Frame{
		"front coding":   find(names),
		"packed numbers": {Body: &pb.Frame_Swap{Swap: &pb.Swap{Versions: make([]uint64, 4_000_000)}}},
		"empty strings":  {Body: &pb.Frame_Scanned{Scanned: &pb.Scanned{Payloads: make([][]byte, 1_000_000)}}},
		"empty messages": {Body: remarks(1_000_000)},
		"unused peers":   find(&pb.Keys{Peers: slices.Repeat([][]byte{[]byte("p")}, 30_000)}),
	} {
		b := marshal(t, frame)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, _, err := Decode(b)
		runtime.ReadMemStats(&after)
		if allocated := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, ErrMalformed) || allocated > allowance {
			t.Errorf("%s: %d bytes cost %d, and gave %v", name, len(b), allocated, err)
		}
	}
}

func TestUnknownFieldsAndKindsAreIgnored(t *testing.T) {
	unknownField := []byte{0xc2, 0x3e, 0x01, 0x00}
	if got, _, err := Decode(append(unframe(t, encode(t, &Gone{})), unknownField...)); err != nil || got.Message == nil {
		t.Errorf("an unknown field: got %v, %v", got.Message, err)
	}
	if got, _, err := Decode(append(marshal(t, &pb.Frame{Keys: repeatedName(2, 3)}), unknownField...)); err != nil || got.Message != nil {
		t.Errorf("an unknown kind: got %v, %v", got.Message, err)
	}
}

func TestAReasonCannotDriveATerminal(t *testing.T) {
	refusal := &Delivered{Receipts: []Receipt{{Verdicts: []Verdict{{Standing: Refused, Reason: "\x1b[2Jtoo\r\n\x9b\u202e naïve"}}}}}
	frame, _, err := Decode(unframe(t, encode(t, refusal)))
	if err != nil {
		t.Fatal(err)
	}
	if got, want := frame.Message.(*Delivered).Receipts[0].Verdicts[0].Reason, "?[2Jtoo???? naïve"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

// FuzzFrame holds that whatever is accepted can be sent on unchanged.
func FuzzFrame(f *testing.F) {
	for _, m := range samples() {
		f.Add(unframe(f, encode(f, m)))
	}
	for _, frame := range malformedFrames() {
		f.Add(marshal(f, frame))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		new(counter).count(b, new(pb.Frame).ProtoReflect().Descriptor()) // Decode skips it for short frames.
		if frame, _, err := Decode(b); err == nil {
			roundTrip(t, frame.Message)
		}
	})
}

// FuzzFrontCoding splits its input into names, and also tries it as raw columns.
func FuzzFrontCoding(f *testing.F) {
	f.Add([]byte("2026/rome/001.jpg,2026/rome/002.jpg,,2026/rome,2026/rome,\xff"), []byte{0, 4, 2, 1, 0, 0, 3, 0})
	f.Add([]byte("a,"+ring.End.Name+",ab"), []byte{0, 0xff, 9, 1})
	f.Fuzz(func(t *testing.T, text, lengths []byte) {
		var targets []ring.Key
		for name := range strings.SplitSeq(string(text[:min(len(text), maxBoundName)]), ",") {
			targets = append(targets, ring.Key{Name: name})
		}
		roundTrip(t, &Find{Targets: targets})

		keys, suffixes := new(pb.Keys), 0
		for pair := range slices.Chunk(lengths[:len(lengths)&^1], 2) {
			keys.Shared, keys.SuffixLengths = append(keys.Shared, uint32(pair[0])), append(keys.SuffixLengths, int32(int8(pair[1])))
			keys.Publishers, keys.Hosts = append(keys.Publishers, 0), append(keys.Hosts, 0)
			suffixes += max(0, int(int8(pair[1])))
		}
		keys.Suffixes = text[:min(len(text), suffixes)]
		if frame, _, err := Decode(marshal(t, find(keys))); err == nil {
			roundTrip(t, frame.Message)
		}
	})
}

// BenchmarkCodec times a reply of the kind that a bulk insert is made of.
func BenchmarkCodec(b *testing.B) {
	const views, hints = 400, 12
	random, m := rand.New(rand.NewPCG(1, 2)), &Walked{}
	for i := range views {
		key := func() ring.Key {
			p := ring.PeerOf(fmt.Sprintf("%038d", random.IntN(50)))
			return ring.Key{Name: fmt.Sprintf("src/cmd/compile/internal/%04d/file%03d.go", i, random.IntN(1000)), Publisher: p, Host: p}
		}
		view := View{First: key(), Last: key()}
		for range hints {
			view.Hints = append(view.Hints, key())
		}
		m.Views = append(m.Views, view)
	}
	framed := encode(b, m)
	perKey := func(b *testing.B) {
		b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*views*(hints+2)), "ns/key")
		b.ReportMetric(float64(len(framed))/(views*(hints+2)), "B/key")
	}
	b.Run("encode", func(b *testing.B) {
		for b.Loop() {
			framed, _ = Append(framed[:0], Frame{Message: m})
		}
		perKey(b)
	})
	b.Run("decode", func(b *testing.B) {
		for body := unframe(b, framed); b.Loop(); {
			_, _, _ = Decode(body)
		}
		perKey(b)
	})
}
