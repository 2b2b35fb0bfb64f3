package store

import (
	"bytes"
	"context"
	"errors"

	"github.com/ipfs/go-datastore/query"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// Seeker is a datastore that can read a range of keys, which go-datastore's Query cannot.
type Seeker interface {
	// Seek shows visit the keys from one up to, but not including, another, until it
	// returns false. Their bytes last only for that call.
	Seek(from, to []byte, reverse bool, visit func(key, value []byte) bool) error
}

// KeepOrder must be called before Scan, and before the store is shared. For a datastore
// that is no Seeker it reads all keys, and from then on keeps them in memory.
func (s *Store) KeepOrder(ctx context.Context) error { return s.KeepOrderOf(ctx, recordSection) }

// KeepOrderOf is KeepOrder for other sections.
func (s *Store) KeepOrderOf(ctx context.Context, sections ...Section) error {
	t, ok := s.rows.(*datastoreTable)
	if !ok {
		return nil
	}
	if _, seeks := t.ds.(Seeker); seeks {
		return nil
	}
	for _, in := range sections {
		t.keys[in] = newRowTree()
		for r, err := range t.query(ctx, query.Query{Prefix: t.prefix(in), KeysOnly: true}) {
			if err != nil {
				return err
			}
			t.keys[in].apply(row{key: r.key}, true)
		}
	}
	return nil
}

func (t *datastoreTable) scan(ctx context.Context, in Section, span ring.Span, reverse, hostedOnly bool, visit func(row) bool) (err error) {
	if t.keys[in] == nil {
		return t.seek(in, span, reverse, hostedOnly, visit)
	}
	t.keys[in].scan(span, reverse, func(r row) bool {
		r.value, err = t.read(ctx, in, r.key)
		return err == nil && (r.value == nil || visit(r))
	})
	return err
}

func (t *datastoreTable) seek(in Section, span ring.Span, reverse, hostedOnly bool, visit func(row) bool) (damage error) {
	from, to := t.appendPath(nil, in, rowKeyOf(span.From)), t.appendPath(nil, in, rowKeyOf(span.To))
	skip := len(t.prefix(in)) + 1
	var keys keyReader
	err := t.ds.(Seeker).Seek(from, to, reverse, func(path, value []byte) bool {
		if hostedOnly && isUnhosted(value) {
			return true
		}
		key, ok := keys.next(path[skip:])
		if !ok {
			damage = malformedKey(string(path))
		}
		return ok && visit(row{key, bytes.Clone(value)})
	})
	return errors.Join(err, damage)
}

// keyReader decodes the keys of a scan. Neighbours mostly share their publisher and the start of
// their names, and those are decoded once.
type keyReader struct {
	encodedName, encodedPublisher []byte
	name                          []byte
	publisher                     ring.Peer
}

func (k *keyReader) next(encoded []byte) (_ rowKey, ok bool) {
	// Base32 spells each group of five bytes by itself.
	const groupBytes, groupLetters = 5, 8
	name, publisher, found := bytes.Cut(encoded, []byte("."))
	same := 0
	for end := groupLetters; end <= min(len(name), len(k.encodedName)); end += groupLetters {
		if [groupLetters]byte(name[end-groupLetters:]) != [groupLetters]byte(k.encodedName[end-groupLetters:]) {
			break
		}
		same++
	}
	var err error
	if k.name, err = segment.AppendDecode(k.name[:same*groupBytes], name[same*groupLetters:]); err != nil || !found {
		return rowKey{}, false
	}
	k.encodedName = append(k.encodedName[:0], name...)
	if !bytes.Equal(publisher, k.encodedPublisher) {
		var room [64]byte
		id, err := segment.AppendDecode(room[:0], publisher)
		if err != nil {
			return rowKey{}, false
		}
		k.publisher, k.encodedPublisher = ring.PeerOf(string(id)), append(k.encodedPublisher[:0], publisher...)
	}
	return rowKey{string(k.name), k.publisher}, true
}
