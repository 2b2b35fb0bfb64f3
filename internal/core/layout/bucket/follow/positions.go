package follow

import (
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// positions has how far a mirror has got in each host's log. Whatever a host committed to a
// bucket before its position is in the copy, or the bucket's tile lacks that host's bit.
type positions struct {
	local  *member.Local
	window ring.Span
	hosts  map[ring.Peer]*position
}

type position struct {
	wire.Position
	// answered is set if the host has answered since the last round began.
	answered bool
}

func loadPositions(ctx context.Context, local *member.Local, s *store.Store, window ring.Span) (*positions, error) {
	text, err := s.Note(ctx, store.Positions, window.From)
	if err != nil {
		return nil, err
	}
	ps := &positions{local: local, window: window, hosts: map[ring.Peer]*position{}}
	if text == nil {
		return ps, nil
	}
	decoder := descriptor.NewDecoder(text)
	for range min(decoder.Number(), uint64(len(text))) {
		ps.hosts[ring.PeerOf(decoder.Text())] = &position{Position: wire.Position{Run: decoder.Number(), At: decoder.Number()}}
	}
	if err := decoder.Close(); err != nil {
		return nil, fmt.Errorf("%w in the positions of the mirror (%w); restore it from a backup", store.ErrDamaged, err)
	}
	return ps, nil
}

// note must be stored together with every tile that has lost a bit.
func (ps *positions) note() store.Note {
	text := binary.AppendUvarint(nil, uint64(len(ps.hosts)))
	for _, host := range slices.SortedFunc(maps.Keys(ps.hosts), ring.Peer.Compare) {
		at := ps.hosts[host]
		text = binary.AppendUvarint(binary.AppendUvarint(descriptor.AppendText(text, host.ID()), at.Run), at.At)
	}
	return store.Note{In: store.Positions, Key: ps.window.From, Value: text}
}

// keepOnly forgets all other hosts, and that any has answered.
func (ps *positions) keepOnly(hosts []ring.Peer) {
	kept := make(map[ring.Peer]*position, len(hosts))
	for _, host := range hosts {
		if at := ps.hosts[host]; at != nil {
			kept[host] = &position{Position: at.Position}
		}
	}
	ps.hosts = kept
}

// answering returns a bit for each of some voters that has answered in this round.
func (ps *positions) answering(voters descriptor.Voters) (bits uint32) {
	for i, v := range voters {
		if at := ps.hosts[v.Host]; at != nil && at.answered {
			bits |= 1 << i
		}
	}
	return bits
}

// advance asks some hosts which buckets have changed, and takes their bits from those tiles. It
// reports whether any position is in another run of its host, or is new.
func (ps *positions) advance(ctx context.Context, hosts []ring.Peer, ts tiles) (renewed bool) {
	asked := make([]*inventory, len(hosts))
	for i, host := range hosts {
		if asked[i] = (&inventory{host: host}); ps.hosts[host] != nil {
			asked[i].at = ps.hosts[host].Position
		}
	}
	takeInventories(ctx, ps.local, ps.window, true, asked)
	// A nil set stands for all of a host's buckets.
	changed := map[ring.Peer]map[descriptor.ID]bool{}
	for _, inv := range asked {
		switch {
		case !inv.answered:
			ps.local.Members.Absent(inv.host) // if it is down, have it probed
			continue
		case !inv.known:
			changed[inv.host], renewed = nil, true
		case len(inv.buckets) > 0:
			changed[inv.host] = map[descriptor.ID]bool{}
			for _, id := range inv.buckets {
				changed[inv.host][id] = true
			}
		}
		ps.hosts[inv.host] = &position{inv.head, true}
	}
	for _, t := range ts {
		for i := 0; t.Voters != 0 && len(changed) > 0 && i < len(t.bucket.Voters); i++ {
			if ids, named := changed[t.bucket.Voters[i].Host]; named && (ids == nil || ids[t.bucket.ID()]) {
				t.doubt(1 << i)
			}
		}
	}
	return renewed
}
