package main

import (
	"errors"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// addBoundFlags adds the flags that list and watch share.
func addBoundFlags(flags *pflag.FlagSet, q *query.Query) {
	flags.SortFlags = false
	bound := func(flag, usage string, names func(string) ring.Span) {
		flags.Func(flag, usage, func(name string) error {
			q.Narrow(names(name))
			return nil
		})
	}
	bound("gt", "only names greater than this `name`", query.GT)
	bound("gte", "only names from this `name` on", query.GTE)
	bound("lt", "only names less than this `name`", query.LT)
	bound("lte", "only names up to this `name`", query.LTE)
	flags.Func("match", "only names that match this `glob` whole, such as '*ssl*'; the hosts do the filtering", q.Match)
	addPublisherFlags(flags, q)
	flags.BoolVar(&q.Brief, "names-only", false, "leave the values on their hosts")
}

func addPublisherFlags(flags *pflag.FlagSet, q *query.Query) {
	flags.Func("publisher", "only the records of the peer with this `ID`; repeat for more", func(ids string) error { return addPublishers(q, ids) })
	flags.BoolVar(&q.Proofs, "proof", false, "give each record a proof, for the command verify; implies --json")
}

// addPublishers takes peer IDs with commas between them.
func addPublishers(q *query.Query, ids string) error {
	if ids == "" {
		return errors.New("--publisher is empty; give it a value, or leave the flag out")
	}
	for text := range strings.SplitSeq(ids, ",") {
		id, err := parsePeerID(text)
		if err != nil {
			return err
		}
		q.AddPublishers(ring.PeerOf(string(id)))
	}
	return nil
}

func parsePeerID(text string) (peer.ID, error) {
	id, err := peer.Decode(text)
	if err != nil {
		return "", usagef("%.60q is not a peer ID such as 12D3KooW…; `skipgraph list --long` shows each record's publisher", text)
	}
	return id, nil
}

func checkPeerID(text string) error {
	_, err := parsePeerID(text)
	return err
}

func addTraceFlag(flags *pflag.FlagSet) *bool {
	return flags.Bool("trace", false, "print the search's path and cost on standard error")
}
