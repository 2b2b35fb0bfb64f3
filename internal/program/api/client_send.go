package api

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/skipgraph/skipgraph/internal/program/archive"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

// message is a request to send.
type message struct {
	method, path string
	parameters   url.Values
	header       http.Header
	body         []byte
}

func get(path string, parameters url.Values) message {
	return message{method: http.MethodGet, path: path, parameters: parameters}
}

func post(path string, body []byte) message {
	return message{method: http.MethodPost, path: path, parameters: url.Values{}, body: body}
}

func (c *Client) timed(m message) message {
	m.parameters.Set("timeout", c.timeout.String())
	return m
}

// signed has a write made with the client's signing key, if it has one.
func (c *Client) signed(m message) message {
	if c.As != "" {
		m.parameters.Set("as", c.As)
	}
	return m
}

// ask is send for a request that the server answers within its timeout.
func (c *Client) ask(ctx context.Context, m message) (*http.Response, error) {
	return c.bounded(ctx, c.timed(m))
}

// bounded is send, but gives up on a server that is stuck.
func (c *Client) bounded(ctx context.Context, m message) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	stuck := time.AfterFunc(c.timeout+answerMargin, func() {
		cancel(&Error{Timeout, fmt.Sprintf("the daemon at %s did not answer within %v; is it suspended?", c.url, c.timeout)})
	})
	defer stuck.Stop()
	response, err := c.send(ctx, m)
	if err != nil {
		cancel(nil)
		return response, err
	}
	response.Body = cancelOnClose{response.Body, cancel}
	return response, nil
}

type cancelOnClose struct {
	io.ReadCloser
	cancel context.CancelCauseFunc
}

func (c cancelOnClose) Close() error {
	defer c.cancel(nil)
	return c.ReadCloser.Close()
}

// send returns a successful response, whose body the caller closes. With the server's
// refusal comes its response too, already closed.
func (c *Client) send(ctx context.Context, m message) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, m.method, c.url+m.path+"?"+m.parameters.Encode(), bytes.NewReader(m.body))
	if err != nil {
		return nil, err
	}
	maps.Copy(request.Header, m.header)
	request.Header.Set("Authorization", "Bearer "+c.token)
	response, err := c.transport.RoundTrip(request)
	if network, ok := errors.AsType[*net.OpError](err); ok && network.Op == "dial" && ctx.Err() == nil {
		return nil, fmt.Errorf("%w at %s: %w", ErrUnreachable, c.url, network.Err)
	}
	if err != nil {
		return nil, brokenOff(ctx, err)
	}
	if response.StatusCode < http.StatusMultipleChoices {
		return response, nil
	}
	defer func() { _ = response.Body.Close() }()
	refusal := new(Error)
	if json.NewDecoder(io.LimitReader(response.Body, row.MaxLine)).Decode(refusal) != nil || refusal.Code == "" {
		refusal = &Error{Failed, fmt.Sprintf("%s answered %q; is it a skipgraph daemon?", c.url, response.Status)}
	}
	return response, refusal
}

func brokenOff(ctx context.Context, err error) error {
	return cmp.Or(context.Cause(ctx), fmt.Errorf("%w: %w", ErrLost, err))
}

type answer interface {
	Written | Status | Peers | Report | Graph | Usage | Publishers | Recovery |
		Invite | Pass | Passes | Settings | KeyInfo | KeyList | ExportedKey | archive.Summary
}

func call[Answer answer](ctx context.Context, c *Client, m message) (Answer, error) {
	return decode[Answer](c.ask(ctx, m))
}

func decode[Answer answer](response *http.Response, err error) (Answer, error) {
	var body Answer
	if err != nil {
		return body, err
	}
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return body, brokenOff(response.Request.Context(), err)
	}
	return body, json.Unmarshal(text, &body)
}

func deleted(written Written, err error) (int, error) {
	if written.Deleted == nil {
		return 0, err
	}
	return *written.Deleted, err
}

func nameLines(names []string) []byte {
	return jsonLines(convert(names, func(name string) row.Row { return row.Row{Name: name, NameOnly: true} }))
}

func jsonLines(rows []row.Row) []byte {
	var text []byte
	for _, r := range rows {
		text = append(r.AppendJSON(text), '\n')
	}
	return text
}
