package routing

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ipfs/boxo/ipns"
	libp2p "github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipgraph/skipgraph/overlay"
)

// ipnsLife is how long a record is kept that is not published again, as in the public DHT.
const ipnsLife = 48 * time.Hour

var errOlder = errors.New("the index has a newer record of that name")

func (r *router) GetIPNS(ctx context.Context, name ipns.Name) (*ipns.Record, error) {
	valid, err := r.validRecords(ctx, name)
	if err != nil {
		return nil, err
	}
	if len(valid) == 0 {
		return nil, libp2p.ErrNotFound
	}
	best, err := bestOf(name, valid)
	if err != nil {
		return nil, err
	}
	return ipns.UnmarshalRecord(best)
}

// bestOf picks by boxo's rules among one or more records of a name.
func bestOf(name ipns.Name, records [][]byte) ([]byte, error) {
	i, err := ipns.Validator{}.Select(string(name.RoutingKey()), records)
	if err != nil {
		return nil, err
	}
	return records[i], nil
}

// validRecords returns each publisher's record of a name, if the name's own key has signed it. A
// partial answer is an error, since it may lack the newest.
func (r *router) validRecords(ctx context.Context, name ipns.Name) (valid [][]byte, _ error) {
	indexName := ipnsPrefix + name.String()
	for record, err := range r.node.Range(ctx, overlay.GTE(indexName), overlay.LTE(indexName)) {
		if err != nil {
			return nil, err
		}
		if (ipns.Validator{}).Validate(string(name.RoutingKey()), record.Value) == nil && !slices.ContainsFunc(valid, func(v []byte) bool { return slices.Equal(v, record.Value) }) {
			valid = append(valid, record.Value)
		}
	}
	return valid, nil
}

// PutIPNS is given a record that boxo's server has validated.
func (r *router) PutIPNS(ctx context.Context, name ipns.Name, record *ipns.Record) error {
	value, marshalErr := ipns.MarshalRecord(record)
	validity, validityErr := record.Validity()
	if err := errors.Join(marshalErr, validityErr); err != nil {
		return err
	}
	r.publishing.Lock()
	defer r.publishing.Unlock()
	others, err := r.validRecords(ctx, name)
	if err != nil {
		return err
	}
	best, err := bestOf(name, append(others, value))
	if err != nil {
		return err
	}
	if !slices.Equal(best, value) {
		return errOlder
	}
	return r.node.Put(ctx, ipnsPrefix+name.String(), value, overlay.TTL(min(max(time.Until(validity), time.Second), ipnsLife)))
}
