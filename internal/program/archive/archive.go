// Package archive writes and reads an export: JSON Lines with a first line that names the
// network, one line for each signed record or tombstone, and a last line that counts them.
package archive

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/protocol"
)

// fields are the members of a record's line. The signature covers all that they say.
var fields = []string{"name", "name_base64", "value", "value_base64", "publisher", "seq", "expires", "deleted", "value_hash", "public_key", "signature"}

// head is the first line.
type head struct {
	Format  string    `json:"format"`
	Network string    `json:"network"`
	AsOf    time.Time `json:"as_of"`
}

// AppendHead appends the first line of an export, without its line feed.
func AppendHead(dst []byte, network string, asOf time.Time) []byte {
	text, _ := json.Marshal(head{row.ExportFormat, network, asOf.UTC().Truncate(time.Second)}) // strings, and a time that a clock gave
	return append(dst, row.DefuseJSON(string(text))...)
}

// AppendRecord appends a record's line, without its line feed.
func AppendRecord(dst []byte, r protocol.Record) []byte {
	shown := row.Row{
		Name: r.Name, Value: r.Value, Publisher: r.Publisher.String(), Seq: r.Seq, Expires: r.Expires,
		NameOnly: r.Deleted || r.ValueHash != nil,
	}
	dst = shown.AppendFields(append(dst, '{'))
	if r.Deleted {
		dst = append(dst, `,"deleted":true`...)
	}
	dst = appendBinary(dst, "value_hash", r.ValueHash)
	dst = appendBinary(dst, "public_key", r.PublicKey)
	return append(appendBinary(dst, "signature", r.Signature), '}')
}

func appendBinary(dst []byte, key string, value []byte) []byte {
	if len(value) == 0 {
		return dst
	}
	return append(base64.StdEncoding.AppendEncode(fmt.Appendf(dst, `,%q:"`, key), value), '"')
}

// Of returns a complete export of the records.
func Of(network string, asOf time.Time, records []protocol.Record) []byte {
	text := append(AppendHead(nil, network, asOf), '\n')
	for _, r := range records {
		text = append(AppendRecord(text, r), '\n')
	}
	return fmt.Appendf(text, `{"count":%d,"complete":true}`+"\n", len(records))
}

// parseRecord is the inverse of AppendRecord. It does not check the signature.
func parseRecord(text []byte) (protocol.Record, error) {
	shown, err := row.Parse(text)
	if err != nil {
		return protocol.Record{}, err
	}
	var rest struct {
		Deleted   bool   `json:"deleted"`
		ValueHash []byte `json:"value_hash"`
		PublicKey []byte `json:"public_key"`
		Signature []byte `json:"signature"`
	}
	if err := cmp.Or(row.CheckKeys(text, fields), json.Unmarshal(text, &rest)); err != nil {
		return protocol.Record{}, err
	}
	publisher, err := peer.Decode(shown.Publisher)
	switch {
	case err != nil:
		return protocol.Record{}, fmt.Errorf("the publisher of %.60q is not a peer ID", shown.Name)
	case rest.ValueHash != nil && !shown.NameOnly: // the signature would vouch for the hash alone
		return protocol.Record{}, errors.New(`both a value and "value_hash"`)
	}
	return protocol.Record{
		Name: shown.Name, Value: shown.Value, Publisher: publisher, Seq: shown.Seq, Expires: shown.Expires,
		Deleted: rest.Deleted, ValueHash: rest.ValueHash, PublicKey: rest.PublicKey, Signature: rest.Signature,
	}, nil
}
