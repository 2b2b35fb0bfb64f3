package api

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/url"
	"strconv"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

// maxTrailer bounds a line of an answer. A trailer lists every hole, so it may be
// longer than any record.
const maxTrailer = 64 << 20

// List calls each for every row as it arrives, and stops if that fails.
func (c *Client) List(ctx context.Context, q query.Query, each func(row.Row) error) (Trailer, error) {
	return c.list(ctx, get("/v1/records", parametersOf(q)), each)
}

// Count is List with no rows. The trailer says how many there are.
func (c *Client) Count(ctx context.Context, q query.Query) (Trailer, error) {
	parameters := parametersOf(q)
	parameters.Set("count", "true")
	return c.list(ctx, get("/v1/records", parameters), func(row.Row) error { return nil })
}

// Get is List for the records of one name.
func (c *Client) Get(ctx context.Context, name string, q query.Query, each func(row.Row) error) (Trailer, error) {
	parameters := parametersOf(q)
	parameters.Set("name", name)
	return c.list(ctx, get("/v1/records", parameters), each)
}

// GetMany is List for the records of one batch of names, in their order.
func (c *Client) GetMany(ctx context.Context, names []string, q query.Query, each func(row.Row) error) (Trailer, error) {
	m := post("/v1/records/get", nameLines(names))
	m.parameters = parametersOf(q)
	return c.list(ctx, m, each)
}

func (c *Client) list(ctx context.Context, m message, each func(row.Row) error) (Trailer, error) {
	if c.Trace {
		m.parameters.Set("trace", "true")
	}
	return stream(ctx, c, m, func(line []byte) error {
		r, err := row.Parse(line)
		if err != nil {
			return err
		}
		return each(r)
	})
}

// stream calls each for every line of an answer that comes before its trailer.
func stream(ctx context.Context, c *Client, m message, each func(line []byte) error) (Trailer, error) {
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
		if err := each(lines.Bytes()); err != nil {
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

// Aside calls each for every record that the peer has set aside. Without all, it leaves out those that lapse.
func (c *Client) Aside(ctx context.Context, all bool, each func(row.Row) error) error {
	_, err := c.list(ctx, get("/v1/aside", url.Values{"all": {strconv.FormatBool(all)}}), each)
	return err
}

// OwnRecords returns the query for all that the client's publisher has, with wait once the peer is linked.
func (c *Client) OwnRecords(ctx context.Context, wait bool) (query.Query, error) {
	status, err := call[Status](ctx, c, get("/v1/status", url.Values{"linked": {strconv.FormatBool(wait)}}))
	if err != nil {
		return query.Query{}, err
	}
	publisher := status.Publisher
	if c.As != "" {
		if publisher, err = c.idOfKey(ctx, c.As); err != nil {
			return query.Query{}, err
		}
	}
	id, err := peer.Decode(publisher)
	own := query.All()
	own.AddPublishers(ring.PeerOf(string(id)))
	return own, err
}

func (c *Client) idOfKey(ctx context.Context, name string) (string, error) {
	keys, err := c.Keys(ctx)
	for _, key := range keys {
		if key.Name == name {
			return key.ID, nil
		}
	}
	return "", cmp.Or[error](err, &Error{Invalid, fmt.Sprintf("there is no key named %q; `skipgraph key list` shows this peer's", name)})
}

// Published lists OwnRecords under prefix.
func (c *Client) Published(ctx context.Context, prefix string) iter.Seq2[row.Row, error] {
	return func(yield func(row.Row, error) bool) {
		stopped := errors.New("the loop stopped")
		own, err := c.OwnRecords(ctx, true)
		if err == nil {
			own.NarrowToPrefix(prefix)
			_, err = c.List(ctx, own, func(r row.Row) error {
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
