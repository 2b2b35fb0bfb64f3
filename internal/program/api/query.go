package api

import (
	"net/url"
	"strconv"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/overlay"
)

// This file is the one codec of a query in HTTP, for the server and the client.

// Routes take the parameters of a query by these groups.
var (
	bounds = []string{"prefix", "gt", "gte", "lt", "lte"}
	// selectors choose among the records in the bounds, and say what comes with each.
	selectors = []string{"publisher", "names-only", "proof"}
)

// setParameter changes q as a parameter says, if that is one of a query. It returns what
// the value should have been, if it is not.
func setParameter(q *query.Query, key, value string) (expected string) {
	var err error
	switch key {
	case "prefix":
		q.NarrowToPrefix(value)
	case "gt":
		q.Narrow(query.GT(value))
	case "gte":
		q.Narrow(query.GTE(value))
	case "lt":
		q.Narrow(query.LT(value))
	case "lte":
		q.Narrow(query.LTE(value))
	case "cursor":
		q.Cursor = value
	case "delimiter":
		q.Delimiter = value
	case "limit":
		if q.Limit, err = strconv.Atoi(value); err != nil || q.Limit < 0 {
			return "a number of records, or 0 for all"
		}
	case "publisher":
		id, err := peer.Decode(value)
		if err != nil {
			return "a peer ID"
		}
		q.AddPublishers(ring.PeerOf(string(id)))
	case "match":
		if err := q.Match(value); err != nil {
			return "a glob: " + err.Error()
		}
	case "reverse":
		q.Reverse, expected = parseFlag(value)
	case "names-only":
		q.Brief, expected = parseFlag(value)
	case "proof":
		q.Proofs, expected = parseFlag(value)
	case "local":
		q.Local, expected = parseFlag(value)
	case "initial":
		q.Initial, expected = parseFlag(value)
	}
	return expected
}

// parametersOf is the inverse of setParameter.
func parametersOf(q query.Query) url.Values {
	values := url.Values{}
	set := func(key, value string, given bool) {
		if given {
			values.Add(key, value)
		}
	}
	widest := ring.AllNames.Intersect(query.Prefixed(q.Prefix))
	set("prefix", q.Prefix, q.Prefix != "")
	set("gte", q.Window.From.Name, q.Window.From != widest.From)
	set("lt", q.Window.To.Name, q.Window.To != widest.To)
	set("match", q.Pattern(), q.Pattern() != "")
	set("cursor", q.Cursor, q.Cursor != "")
	set("delimiter", q.Delimiter, q.Delimiter != "")
	set("limit", strconv.Itoa(q.Limit), q.Limit != 0)
	for _, publisher := range q.Publishers {
		values.Add("publisher", publisher.PeerID().String())
	}
	set("reverse", "true", q.Reverse)
	set("names-only", "true", q.Brief)
	set("proof", "true", q.Proofs)
	set("local", "true", q.Local)
	set("initial", "true", q.Initial)
	return values
}

// asOption gives a whole query to a node. Later options may change it.
func asOption(q query.Query) overlay.QueryOption { return func(to *query.Query) { *to = q } }
