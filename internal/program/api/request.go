package api

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/query"
)

// DefaultTimeout outlasts the 30 s in which a silent peer is declared dead, so
// that a write which waits for that peer still succeeds.
const DefaultTimeout = time.Minute

func with(names []string, more ...string) []string { return slices.Concat(names, more) }

// request is an HTTP request whose parameters have been checked.
type request struct {
	*http.Request
	parameters map[string]string
	query      query.Query
	ttl        time.Duration // of a record or a ticket
	id         peer.ID
	scope      scope

	// ctx ends once the request has waited for timeout without progress.
	ctx      context.Context
	cancel   context.CancelCauseFunc
	timeout  time.Duration
	patience *time.Timer
}

// parseRequest refuses unknown parameters: a misspelt bound must not widen a
// listing, and still less a delete.
func parseRequest(raw *http.Request, allowed []string) (*request, error) {
	values, err := url.ParseQuery(raw.URL.RawQuery)
	if err != nil {
		return nil, &Error{Invalid, fmt.Sprintf("%v; percent-encode each parameter", err)}
	}
	r := &request{Request: raw, parameters: map[string]string{}, query: query.All(), timeout: DefaultTimeout}
	for key, given := range values {
		key = strings.ReplaceAll(key, "_", "-")
		if !slices.Contains(allowed, key) {
			return nil, &Error{Invalid, fmt.Sprintf("unknown parameter %q; this takes %v", key, allowed)}
		}
		if key != "publisher" && (len(given) > 1 || r.has(key)) {
			return nil, &Error{Invalid, fmt.Sprintf("%s is given twice", key)}
		}
		for _, value := range given {
			if expected := r.set(key, value); expected != "" {
				return nil, &Error{Invalid, fmt.Sprintf("%s is %q, not %s", key, value, expected)}
			}
		}
	}
	r.ctx, r.cancel = context.WithCancelCause(raw.Context())
	r.patience = time.AfterFunc(r.timeout, func() {
		r.cancel(&Error{Timeout, fmt.Sprintf("no answer from the network within %v; see `skipgraph status`, or allow a longer timeout", r.timeout)})
	})
	return r, nil
}

// set returns what the value should have been, if it is not.
func (r *request) set(key, value string) (expected string) {
	r.parameters[key] = value
	var err error
	switch key {
	case "ttl", "expires":
		if r.ttl, err = time.ParseDuration(value); err != nil || r.ttl < 0 {
			return "a duration such as 90s or 24h"
		}
	case "timeout":
		if r.timeout, err = time.ParseDuration(value); err != nil || r.timeout <= 0 {
			return "a duration such as 30s"
		}
	case "as", "role", "label", "key":
		if value == "" { // an unset variable must not choose another publisher, or a wider role
			return "a word"
		}
	case "id":
		if r.id, err = peer.Decode(value); err != nil {
			return "a peer ID"
		}
	case "count", "trace", "wait", "renewal", "spare-value", "long", "linked", "force", "dry-run", "all":
		_, expected = parseFlag(value)
	default:
		expected = setParameter(&r.query, key, value)
	}
	return expected
}

// parseFlag takes ?key for ?key=true.
func parseFlag(value string) (set bool, expected string) {
	set, err := strconv.ParseBool(cmp.Or(value, "true"))
	if err != nil {
		return false, "true or false"
	}
	return set, ""
}

func (r *request) finish() {
	r.patience.Stop()
	r.cancel(nil)
}

// untimed runs f, which waits for the caller and not for the network, and then
// grants the request a new timeout.
func (r *request) untimed(f func() error) error {
	r.patience.Stop()
	defer r.patience.Reset(r.timeout)
	return f()
}

func (r *request) has(key string) bool {
	_, ok := r.parameters[key]
	return ok
}

func (r *request) flag(key string) bool {
	set, _ := parseFlag(r.parameters[key])
	return r.has(key) && set
}

func (r *request) name() (string, error) {
	if name := r.parameters["name"]; name != "" {
		return name, nil
	}
	return "", &Error{Invalid, "the name is missing or empty; a name is 1 to 1,024 bytes"}
}
