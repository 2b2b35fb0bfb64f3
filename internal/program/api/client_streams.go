package api

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"iter"
	"net/http"
	"net/url"
	"strconv"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

// maxTrailer bounds a line of an answer. A trailer lists every hole, so it may be
// longer than any record.
const maxTrailer = 64 << 20

// Query selects records. The zero Query selects all.
type Query struct {
	Name             *string // exactly this name
	GT, GTE, LT, LTE *string // nil is no bound, unlike the empty name
	Prefix           string
	Publishers       []string
	Cursor           string
	Delimiter        string
	Limit            int
	Reverse          bool
	NamesOnly        bool
	Count            bool
	Trace            bool
	Initial          bool
	Proof            bool
	// After is the ID of the event after which a watch resumes.
	After string
}

func (q Query) parameters() url.Values {
	values := url.Values{"publisher": q.Publishers}
	for key, name := range map[string]*string{"name": q.Name, "gt": q.GT, "gte": q.GTE, "lt": q.LT, "lte": q.LTE} {
		if name != nil {
			values.Set(key, *name)
		}
	}
	for key, text := range map[string]string{"prefix": q.Prefix, "cursor": q.Cursor, "delimiter": q.Delimiter} {
		if text != "" {
			values.Set(key, text)
		}
	}
	for key, set := range map[string]bool{"reverse": q.Reverse, "names-only": q.NamesOnly, "count": q.Count, "trace": q.Trace, "initial": q.Initial, "proof": q.Proof} {
		if set {
			values.Set(key, "true")
		}
	}
	if q.Limit != 0 {
		values.Set("limit", strconv.Itoa(q.Limit))
	}
	return values
}

// List calls each for every row as it arrives, and stops if that fails.
func (c *Client) List(ctx context.Context, q Query, each func(row.Row) error) (Trailer, error) {
	return c.list(ctx, get("/v1/records", q.parameters()), each)
}

// GetMany is List for the records of one batch of names, in their order.
func (c *Client) GetMany(ctx context.Context, names []string, q Query, each func(row.Row) error) (Trailer, error) {
	m := post("/v1/records/get", nameLines(names))
	m.parameters = q.parameters()
	return c.list(ctx, m, each)
}

func (c *Client) list(ctx context.Context, m message, each func(row.Row) error) (Trailer, error) {
	response, err := c.ask(ctx, m)
	if err != nil {
		return Trailer{}, err
	}
	defer func() { _ = response.Body.Close() }()
	lines := linesOf(response)
	for lines.Scan() && lines.Err() == nil {
		if bytes.HasPrefix(lines.Bytes(), []byte(`{"cursor":`)) {
			return parseTrailer(lines.Bytes())
		}
		r, err := row.Parse(lines.Bytes())
		if err == nil {
			err = each(r)
		}
		if err != nil {
			return Trailer{}, err
		}
	}
	return Trailer{}, brokenOff(ctx, cmp.Or(lines.Err(), io.ErrUnexpectedEOF))
}

func parseTrailer(text []byte) (trailer Trailer, err error) {
	if err := json.Unmarshal(text, &trailer); err != nil {
		return Trailer{}, err
	}
	if trailer.Error != "" {
		return trailer, &Error{Failed, trailer.Error}
	}
	return trailer, trailer.err()
}

// Published lists the peer's own records under prefix.
func (c *Client) Published(ctx context.Context, prefix string) iter.Seq2[row.Row, error] {
	return func(yield func(row.Row, error) bool) {
		stopped := errors.New("the loop stopped")
		status, err := c.Status(ctx, true)
		if err == nil {
			_, err = c.List(ctx, Query{Prefix: prefix, Publishers: []string{status.ID}}, func(r row.Row) error {
				if !yield(r, nil) {
					return stopped
				}
				return nil
			})
		}
		if err != nil && !errors.Is(err, stopped) {
			yield(row.Row{}, err)
		}
	}
}

func linesOf(response *http.Response) *bufio.Scanner {
	lines := bufio.NewScanner(response.Body)
	lines.Buffer(make([]byte, 64<<10), maxTrailer)
	return lines
}
