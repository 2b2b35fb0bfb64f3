package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize/english"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"

	"github.com/skipgraph/skipgraph/internal/program/importer"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
)

// verdicts count the rows that verify has read.
type verdicts struct {
	Genuine int `json:"genuine"`
	Wrong   int `json:"wrong"`
	// Unsigned are the lines that say nothing of a record's value, and that nobody signs.
	Unsigned int `json:"unsigned"`
}

func (p *program) verifyCommand() *cobra.Command {
	var network string
	cmd := &cobra.Command{
		Use:   "verify --network NAME FILE|-",
		Short: "Check records against their proofs, offline",
		Long: `Checks each row that get, list or watch printed with --proof: that its publisher signed
that name, value, seq and expiry for this network. It needs no daemon. It names each row
that is wrong, and then exits 1.

A proof shows that a record was published, not that it is the latest, nor that a listing
is complete. Folders, and events other than put, are signed by nobody and are only counted.`,
		Example: `  skipgraph list packages/ --proof > rows.jsonl
  skipgraph verify --network registry rows.jsonl`,
		Args: arguments(1, 1),
	}
	cmd.Flags().StringVar(&network, "network", overlay.DefaultNetwork, "`name` of the network that the records must be signed for")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		input, err := p.open(args[0])
		if err != nil {
			return err
		}
		defer func() { _ = input.Close() }()
		var v verdicts
		if err := importer.EachLine(input, func(number int, text []byte) error {
			switch signed, err := verifyLine(network, text); {
			case err != nil:
				v.Wrong++
				p.say("line %d: %v", number, err)
			case signed:
				v.Genuine++
			default:
				v.Unsigned++
			}
			return nil
		}); err != nil {
			return err
		}
		return p.reportVerdicts(v, network)
	}
	return cmd
}

// The members of a line that is a record, and of one that claims no value.
var (
	signedKeys  = []string{"name", "name_base64", "value", "value_base64", "publisher", "seq", "expires", "proof", "page_break", "type", "id"}
	eventKeys   = []string{"type", "id", "name", "name_base64", "publisher", "seq", "reason"}
	folderKeys  = []string{"name", "name_base64", "folder"}
	trailerKeys = []string{"cursor", "missing", "partial", "gaps", "count", "trace", "error", "local", "in_step"}
	otherEvents = []overlay.EventType{overlay.EventDelete, overlay.EventSynced, overlay.EventReset}
)

// verifyLine allows no member that the proof does not cover, and none twice, since
// another reader of the line might believe it.
func verifyLine(network string, text []byte) (signed bool, err error) {
	var head struct {
		Type    overlay.EventType
		Folder  bool
		Missing *[]string
	}
	if err := json.Unmarshal(text, &head); err != nil {
		return false, errors.New("not one JSON object, as --proof prints it; `jq -c` puts each on one line again")
	}
	switch {
	case slices.Contains(otherEvents, head.Type):
		return false, checkSpelling(text, eventKeys)
	case head.Folder:
		return false, checkSpelling(text, folderKeys)
	case head.Missing != nil:
		return false, checkSpelling(text, trailerKeys)
	}
	r, err := row.Parse(text)
	if err := cmp.Or(checkSpelling(text, signedKeys), err); err != nil {
		return false, err
	}
	publisher, err := peer.Decode(r.Publisher)
	switch {
	case head.Type != "" && head.Type != overlay.EventPut, r.Expires.IsZero() && slices.Contains(row.Keys(row.Members(text)), "expires"):
		return false, fmt.Errorf("%q has a type or an expiry that no signed record has", r.Name)
	case len(r.Proof) == 0:
		return false, fmt.Errorf("%q has no proof; read it with --proof", r.Name)
	case err != nil:
		return false, fmt.Errorf("the publisher of %q is not a peer ID", r.Name)
	}
	record := overlay.Record{Name: r.Name, Value: r.Value, Publisher: publisher, Seq: r.Seq, Expires: r.Expires, Proof: r.Proof}
	if err := overlay.Verify(network, record); err != nil {
		return false, fmt.Errorf("%q: %w", r.Name, err)
	}
	return true, nil
}

// checkSpelling is row.CheckKeys that minds case, as most readers of JSON do. To them a
// record with "Expires" never expires.
func checkSpelling(text []byte, known []string) error {
	if err := row.CheckKeys(text, known); err != nil {
		return err
	}
	for _, key := range row.Keys(row.Members(text)) {
		if !slices.Contains(known, key) {
			return fmt.Errorf("the field %q is not in lower case, so other programs would overlook it", key)
		}
	}
	return nil
}

func (p *console) reportVerdicts(v verdicts, network string) (err error) {
	if p.json {
		err = printJSON(p.results, v)
	}
	if v.Unsigned > 0 {
		p.say("%s that nobody signs, not checked: folders, trailers, and events other than put", english.Plural(v.Unsigned, "line", ""))
	}
	switch {
	case v.Wrong > 0:
		return fmt.Errorf("%d wrong and %d genuine, for the network %q", v.Wrong, v.Genuine, network)
	case v.Genuine == 0:
		return errors.New("there is no record to check")
	}
	p.say("ok: %s of the network %q", english.Plural(v.Genuine, "genuine record", ""), network)
	return err
}
