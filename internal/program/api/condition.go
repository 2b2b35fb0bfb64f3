package api

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/skipgraph/skipgraph/internal/core/records"
)

// The headers of a condition.
const ifMatch, ifNoneMatch = "If-Match", "If-None-Match"

func etag(seq uint64) string { return strconv.Quote(strconv.FormatUint(seq, 10)) }

func parseETag(text string) (seq uint64, ok bool) {
	seq, err := strconv.ParseUint(strings.Trim(text, `"`), 10, 64)
	return seq, err == nil && etag(seq) == text
}

// condition returns nil if the request has none.
func (r *request) condition() (*records.Condition, error) {
	match, noneMatch := r.Header.Values(ifMatch), r.Header.Values(ifNoneMatch)
	switch {
	case len(match)+len(noneMatch) > 1:
		return nil, &Error{Invalid, "a write takes one condition: either If-Match or If-None-Match, once"}
	case len(match) == 1:
		seq, ok := parseETag(match[0])
		if !ok {
			return nil, &Error{Invalid, fmt.Sprintf(`If-Match is %#q, not one record's seq in quotes, such as "1767225600000000001"`, match[0])}
		}
		return &records.Condition{Seq: seq}, nil
	case len(noneMatch) == 1 && noneMatch[0] != "*":
		return nil, &Error{Invalid, fmt.Sprintf("If-None-Match is %#q, and a write takes only *, for no record yet", noneMatch[0])}
	case len(noneMatch) == 1:
		return &records.Condition{Absent: true}, nil
	}
	return nil, nil
}

// refuseCondition is for a write of many names, which would otherwise go ahead unchecked.
func (r *request) refuseCondition() error {
	if len(r.Header.Values(ifMatch))+len(r.Header.Values(ifNoneMatch)) > 0 {
		return &Error{Invalid, "If-Match and If-None-Match are for a write of one name; send each as a request of its own"}
	}
	return nil
}

func headerOf(c *records.Condition) http.Header {
	switch {
	case c == nil:
		return nil
	case c.Absent:
		return http.Header{ifNoneMatch: {"*"}}
	}
	return http.Header{ifMatch: {etag(c.Seq)}}
}
