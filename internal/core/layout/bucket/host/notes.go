package host

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/store"
)

// A replica's note is its descriptor, its acceptor, and then inStep and horizon in Unix
// milliseconds. The note of a lineage is the highest epoch that was ever filled here.

func replicaNote(d *descriptor.Descriptor, s stored) store.Note {
	value := s.acceptor.Append(d.Append(nil))
	for _, t := range [...]time.Time{s.inStep, s.horizon} {
		value = binary.AppendUvarint(value, uint64(t.UnixMilli()))
	}
	return store.Note{In: store.Replicas, Key: store.KeyOfID(d.ID()), Value: value}
}

func loadReplicas(ctx context.Context, p *parts) ([]*replica, error) {
	notes, err := p.Base.DB.Store.Notes(ctx, store.Replicas)
	if err != nil {
		return nil, err
	}
	replicas := make([]*replica, len(notes))
	for i, note := range notes {
		decoder := descriptor.NewDecoder(note.Value)
		d := decoder.Descriptor()
		s := stored{agree.ReadAcceptor(decoder), time.UnixMilli(int64(decoder.Number())), time.UnixMilli(int64(decoder.Number()))}
		if err := decoder.Close(); err != nil {
			return nil, fmt.Errorf("%w in the note of a bucket (%w); restore it from a backup", store.ErrDamaged, err)
		}
		replicas[i] = newReplica(d, s, p.now())
		replicas[i].relic, replicas[i].decisionStored = !slices.Contains(d.Voters, p.self), s.acceptor.Decided
	}
	return replicas, nil
}

func newReplica(d *descriptor.Descriptor, s stored, now int) *replica {
	return &replica{Descriptor: d, stored: s, contents: contents{burstSince: now, grewAt: now, due: records.Never}, standing: standing{savedInStep: s.inStep}}
}

func lineageNote(d *descriptor.Descriptor) store.Note {
	return store.Note{In: store.Epochs, Key: store.KeyOfID(d.Lineage()), Value: binary.AppendUvarint(nil, d.Epoch)}
}

// everFilled reports whether this store has had a replica of a bucket, or of a later one in
// its place. Filling it again would bring back a voter that has forgotten its seal.
func everFilled(ctx context.Context, s *store.Store, d *descriptor.Descriptor) (bool, error) {
	value, err := s.Note(ctx, store.Epochs, store.KeyOfID(d.Lineage()))
	epoch, _ := binary.Uvarint(value)
	return value != nil && epoch >= d.Epoch, err
}

// Forget deletes all that a store which has no records knows of buckets, with its identity as a voter.
func Forget(ctx context.Context, s *store.Store) error {
	if err := s.SetMeta(ctx, store.IdentityMeta, []byte{}); err != nil {
		return err
	}
	for _, section := range [...]store.Section{store.Boundaries, store.Replicas, store.Epochs, store.Tallies} {
		notes, err := s.Notes(ctx, section)
		if err != nil {
			return err
		}
		if err := s.Write(ctx, nil, nil, deleting(notes)...); err != nil {
			return err
		}
	}
	return s.SetMeta(ctx, membershipMeta, []byte{})
}

func deleting(notes []store.Note) []store.Note {
	for i := range notes {
		notes[i].Value = nil
	}
	return notes
}
