package api

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/overlay"
)

// The headers of a condition.
const ifMatch, ifNoneMatch = "If-Match", "If-None-Match"

func etag(seq uint64) string { return strconv.Quote(strconv.FormatUint(seq, 10)) }

func parseETag(text string) (seq uint64, ok bool) {
	seq, err := strconv.ParseUint(strings.Trim(text, `"`), 10, 64)
	return seq, err == nil && etag(seq) == text
}

// anyTag matches whatever exists.
const anyTag = "*"

var entityTag = regexp.MustCompile(`(W/)?"[^"\s]*"`)

// preconditions are a request's lists of entity tags, as RFC 9110 has them in section 13. Nil is no list.
type preconditions struct{ match, noneMatch []string }

func (r *request) preconditions() (p preconditions, err error) {
	if p.match, err = r.tags(ifMatch); err != nil {
		return p, err
	}
	p.noneMatch, err = r.tags(ifNoneMatch)
	return p, err
}

func (r *request) tags(header string) ([]string, error) {
	lines := r.Header.Values(header)
	text := strings.Join(lines, ",")
	if len(lines) == 0 || text == anyTag {
		return lines, nil
	}
	tags := entityTag.FindAllString(text, -1)
	if len(tags) == 0 || strings.Trim(entityTag.ReplaceAllString(text, ""), ", \t") != "" {
		return nil, &Error{Invalid, fmt.Sprintf(`%s is %#q, not * or records' seqs in quotes, such as "1767225600000000001"`, header, text)}
	}
	return tags, nil
}

func (p preconditions) isEmpty() bool { return p.match == nil && p.noneMatch == nil }

// failing returns the header that does not hold for something that exists, or "". The tag may be empty.
func (p preconditions) failing(tag string) string {
	among := func(tags []string, forms ...string) bool {
		return slices.ContainsFunc(tags, func(t string) bool { return t == anyTag || slices.Contains(forms, t) })
	}
	switch {
	case p.match != nil && !among(p.match, tag):
		return ifMatch
	case among(p.noneMatch, tag, "W/"+tag):
		return ifNoneMatch
	}
	return ""
}

// direct returns the condition that says the same, if there is one.
func (p preconditions) direct() (*records.Condition, bool) {
	switch {
	case p.isEmpty():
		return nil, true
	case p.match == nil && p.noneMatch[0] == anyTag:
		return &records.Condition{Absent: true}, true
	case p.noneMatch == nil && len(p.match) == 1:
		seq, ok := parseETag(p.match[0])
		return &records.Condition{Seq: seq}, ok
	}
	return nil, false
}

// conditionally makes a write of one name under the request's preconditions. A node tests only for one
// seq or for absence. So others are tested here, and the write is made if the record is still the same.
func (ws writes) conditionally(r *request, as signer, name string, write func(*records.Condition) error) error {
	p, err := r.preconditions()
	if err != nil {
		return err
	}
	if condition, ok := p.direct(); ok {
		return ofCondition(write(condition))
	}
	var tried *records.Condition
	for {
		condition, testErr := ws.test(r, as, name, p)
		if testErr != nil {
			return ofCondition(testErr)
		}
		if tried != nil && *tried == condition { // then no other writer was the cause
			return err
		}
		if tried, err = &condition, write(&condition); !errors.Is(err, overlay.ErrConflict) {
			return ofCondition(err)
		}
	}
}

// test returns the state of the record in which the preconditions hold.
func (ws writes) test(r *request, as signer, name string, p preconditions) (records.Condition, error) {
	found, err := ws.server.node.Get(r.ctx, name, overlay.Publisher(as.ID()), overlay.NamesOnly())
	switch absent := errors.Is(err, overlay.ErrNotFound); {
	case absent && p.match != nil:
		return records.Condition{}, &Error{Conflict, fmt.Sprintf("%s does not hold: this peer has no record named %q", ifMatch, name)}
	case absent:
		return records.Condition{Absent: true}, nil
	case err != nil:
		return records.Condition{}, err
	}
	if header := p.failing(etag(found[0].Seq)); header != "" {
		return records.Condition{}, &Error{Conflict, fmt.Sprintf("%s does not hold: this peer's record %q has seq %d", header, name, found[0].Seq)}
	}
	return records.Condition{Seq: found[0].Seq}, nil
}

// errNotModified ends a get whose caller has the answer already.
var errNotModified = errors.New("not modified")

// tagAnswer gives the complete answer to a get its ETag, if it is one record, and tests the request's preconditions.
func (l *listing) tagAnswer(found []overlay.Record) error {
	p, err := l.request.preconditions()
	if err != nil {
		return err
	}
	var tag string
	if len(found) == 1 {
		tag = etag(found[0].Seq)
		l.response.Header().Set("ETag", tag)
	}
	switch p.failing(tag) {
	case ifMatch:
		return &Error{Conflict, ifMatch + " does not hold: the name has another record, or several"}
	case ifNoneMatch:
		return errNotModified
	}
	return nil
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
		return http.Header{ifNoneMatch: {anyTag}}
	}
	return http.Header{ifMatch: {etag(c.Seq)}}
}
