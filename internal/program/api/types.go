package api

import (
	"encoding/json"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
)

// The bodies of the API. openapi.yaml describes each field.

// Trailer is the last line of a listing.
type Trailer struct {
	Cursor *string `json:"cursor"` // nil when nothing is left
	Coverage
	Count *int `json:"count,omitempty"`
	// Complete is set only in the last line of an export.
	Complete *bool `json:"complete,omitempty"`
	// InStep is when the mirror that gave a local answer last was.
	InStep time.Time `json:"in_step,omitzero"`
	Trace  *Trace    `json:"trace,omitempty"`
	Error  string    `json:"error,omitempty"`
}

// Coverage says what an answer may lack.
type Coverage struct {
	Missing []string `json:"missing"`
	Partial bool     `json:"partial,omitempty"`
	Holes   []Hole   `json:"gaps,omitempty"`
	// Local is set if the answer is from the mirror.
	Local bool `json:"local,omitempty"`
	// FilledFrom is a mirror that gave what it has of the holes.
	FilledFrom *Mirror `json:"filled_from,omitempty"`
}

// Hole is a range of names that a read could not cover, both ends included. An
// empty name is an open end.
type Hole struct {
	From Name `json:"from"`
	To   Name `json:"to"`
}

func holeOf(g overlay.Gap) Hole { return Hole{nameOf(g.From), nameOf(g.To)} }

// LostRange is a range that has no quorum, and the hosts that it lacks.
type LostRange struct {
	Hole
	Absent []string `json:"absent"`
}

// Recovery lists the ranges that were reopened, or in a dry run would be.
type Recovery struct {
	Ranges []LostRange `json:"ranges"`
	DryRun bool        `json:"dry_run"`
}

// Name is a name as JSON can carry it: one of the two fields is set.
type Name struct {
	Text   string `json:"name,omitempty"`
	Base64 []byte `json:"name_base64,omitempty"`
}

func nameOf(name string) Name {
	if utf8.ValidString(name) {
		return Name{Text: name}
	}
	return Name{Base64: []byte(name)}
}

// Raw returns the name's bytes.
func (n Name) Raw() string { return n.Text + string(n.Base64) }

// Trace is what a query cost.
type Trace struct {
	Hops     int      `json:"hops"`
	Path     []string `json:"path"`
	Waves    int      `json:"waves"`
	Requests int      `json:"requests"`
}

// Written is the answer to a write.
type Written struct {
	Stored  *int   `json:"stored,omitempty"`
	Deleted *int   `json:"deleted,omitempty"`
	Seq     uint64 `json:"seq,omitempty,string"`
	// Unannounced counts the provider announcements that went with a prefix's files.
	Unannounced int `json:"unannounced,omitempty"`
}

// Event is one step of a watch. Record is set for a put and a delete.
type Event struct {
	Type   overlay.EventType
	Record row.Row
	Reason overlay.Reason
	// ID travels beside the data of a server-sent event, and not in it.
	ID string
}

func eventOf(e overlay.Event, q query.Query) Event {
	return Event{Type: e.Type, Record: rowOf(e.Record, q.Brief || e.Type == overlay.EventDelete), Reason: e.Reason}
}

// MarshalJSON puts the type beside the record's fields.
func (e Event) MarshalJSON() ([]byte, error) {
	object := strconv.AppendQuote([]byte(`{"type":`), string(e.Type))
	if e.Record.Name != "" {
		object = e.Record.AppendFields(append(object, ','))
	}
	if e.Reason != "" {
		object = strconv.AppendQuote(append(object, `,"reason":`...), string(e.Reason))
	}
	if e.ID != "" {
		object = row.AppendBytesField(append(object, ','), "id", e.ID)
	}
	return append(object, '}'), nil
}

// UnmarshalJSON implements json.Unmarshaler.
func (e *Event) UnmarshalJSON(object []byte) error {
	var head struct {
		Type   overlay.EventType
		Reason overlay.Reason
	}
	if err := json.Unmarshal(object, &head); err != nil {
		return err
	}
	*e = Event{Type: head.Type, Reason: head.Reason}
	if e.Type != overlay.EventPut && e.Type != overlay.EventDelete {
		return nil
	}
	return e.Record.UnmarshalJSON(object)
}

// HostStatus is the part of Status that comes from the libp2p host.
type HostStatus struct {
	ID           string     `json:"id"`
	Addrs        []string   `json:"addrs"`
	Reachability string     `json:"reachability"`
	Waiting      string     `json:"waiting,omitempty"`
	Mismatches   []Mismatch `json:"mismatches,omitempty"`
}

// Mismatch is a peer that counts as silent or lost, but is running with other settings.
type Mismatch struct {
	ID     string `json:"id"`
	Reason string `json:"reason"`
}

// Kind says whether a network needs a ticket.
type Kind string

// The kinds.
const (
	Private     Kind = "private"
	Open        Kind = "open"
	UnknownKind Kind = "unknown"
)

// KindOf returns that of a node's network.
func KindOf(n overlay.Status) Kind {
	if n.Key == "" {
		return Open
	}
	return Private
}

// Status describes the peer behind the API.
type Status struct {
	HostStatus
	API            string       `json:"api"`
	Version        string       `json:"version"`
	Network        string       `json:"network"`
	Kind           Kind         `json:"kind"`
	Role           overlay.Role `json:"role,omitempty"`
	Label          string       `json:"label,omitempty"`
	Publisher      string       `json:"publisher,omitempty"`
	ReadsNeedToken bool         `json:"reads_need_token"`
	Placement      string       `json:"placement"`
	Replicas       int          `json:"replicas"`
	BucketSize     int          `json:"bucket_size"`
	Zone           string       `json:"zone,omitempty"`
	Weight         int          `json:"weight,omitempty"`
	Client         bool         `json:"client"`
	Ready          bool         `json:"ready"`
	CatchingUp     bool         `json:"catching_up"`
	Fault          string       `json:"fault,omitempty"`
	Members        int          `json:"members"`
	Hosted         int          `json:"hosted"`
	Buckets        int          `json:"buckets"`
	Unconverted    int          `json:"unconverted"`
	Degraded       int          `json:"degraded"`
	NoQuorum       int          `json:"no_quorum"`
	Absent         []string     `json:"absent"`
	FirstVoters    []string     `json:"first_voters,omitempty"`
	Outbox         int          `json:"outbox"`
	Queued         []Name       `json:"queued,omitempty"`
	Mirrors        []Mirror     `json:"mirrors,omitempty"`
	Mirrored       int          `json:"mirrored,omitzero"`
	Refused        int          `json:"refused"`
	Refusals       []Refusal    `json:"refusals"`
	SetAside       int          `json:"set_aside"`
	ClockOffset    float64      `json:"clock_offset"` // in seconds
	Published      int          `json:"published"`
	Pending        int          `json:"pending"`
	GatewayClients int          `json:"gateway_clients,omitzero"`
	GatewayWatches int          `json:"gateway_watches,omitzero"`
	Links          int          `json:"links"`
	Repairs        uint64       `json:"repairs"`
	BytesStored    int64        `json:"bytes_stored"`
	BytesSent      uint64       `json:"bytes_sent"`
	BytesReceived  uint64       `json:"bytes_received"`
	Suspects       []string     `json:"suspects"`
	Lost           []string     `json:"lost"`
}

// Refusal is a pending write that its hosts refused later.
type Refusal struct {
	Name
	Reason string `json:"reason"`
}

func refusalOf(r overlay.RefusedError) Refusal { return Refusal{nameOf(r.Name), r.Reason} }

// The health of a Member.
const (
	Healthy = "ok"
	Silent  = "silent" // did not answer, and has not been declared dead yet
	Dead    = "lost"   // declared dead, and so no longer a member
)

// Member is a peer that holds, or held, part of the index.
type Member struct {
	ID     string `json:"id"`
	Self   bool   `json:"self"`
	Health string `json:"health"`
	Hosted *int   `json:"hosted"` // nil if it did not answer, or is no member
	// Reason is that of its Mismatch, if it has one.
	Reason string `json:"reason,omitempty"`
	Contact
}

// Contact says where a peer is. It is zero unless it was asked for.
type Contact struct {
	Addrs []string `json:"addrs,omitzero"`
	// RoundTrip is in milliseconds, and nil if the peer did not answer.
	RoundTrip   *float64  `json:"round_trip_ms,omitzero"`
	Release     string    `json:"release,omitzero"`
	LastContact time.Time `json:"last_contact,omitzero"`
}

// Usage is what one publisher has stored at the peer.
type Usage struct {
	Publisher  string `json:"publisher"`
	Records    int    `json:"records"`
	Tombstones int    `json:"tombstones"`
	Bytes      int64  `json:"bytes"`
	Denied     bool   `json:"denied"`
}

// Publishers lists them, the largest first.
type Publishers struct {
	Publishers []Usage `json:"publishers"`
}

// Peers lists the members.
type Peers struct {
	Peers []Member `json:"peers"`
	Lost  []Member `json:"lost"`
	Coverage
}

// Key names a node of the graph. An anchor has no name.
type Key struct {
	Name
	Publisher string `json:"publisher"`
	Host      string `json:"host"`
}

// Violation is one broken rule.
type Violation struct {
	Rule     string `json:"rule"`
	Node     *Key   `json:"node"`
	Level    int    `json:"level"`
	Detail   string `json:"detail"`
	UnderWay bool   `json:"under_way,omitzero"`
}

// Report is the outcome of a check.
type Report struct {
	Peers      int         `json:"peers"`
	Nodes      int         `json:"nodes"`
	Violations []Violation `json:"violations"`
	Coverage
}

// GraphNode is a node with its neighbours by level, nil at a list's end.
type GraphNode struct {
	Key
	Live  bool   `json:"live"`
	Left  []*Key `json:"left"`
	Right []*Key `json:"right"`
}

// Graph is the nodes in a window of names.
type Graph struct {
	Nodes []GraphNode `json:"nodes"`
	Coverage
}

func rowOf(r overlay.Record, nameOnly bool) row.Row {
	return rowWith(r, r.Publisher.String(), nameOnly)
}

func rowWith(r overlay.Record, publisher string, nameOnly bool) row.Row {
	return row.Row{
		Name: r.Name, Value: r.Value, Publisher: publisher, Seq: r.Seq,
		Expires: r.Expires, Folder: r.Folder, NameOnly: nameOnly, Proof: r.Proof,
	}
}

func keyOf(k overlay.Key) *Key {
	if k == (overlay.Key{}) {
		return nil
	}
	return &Key{Name: nameOf(k.Name), Publisher: k.Publisher.String(), Host: k.Host.String()}
}

func idsOf(peers []peer.ID) []string { return convert(peers, peer.ID.String) }

// convert never returns nil, so that JSON gets [] and not null.
func convert[From, To any](from []From, f func(From) To) []To {
	to := make([]To, len(from))
	for i, v := range from {
		to[i] = f(v)
	}
	return to
}
