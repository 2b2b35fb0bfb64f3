package api

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/skipgraph/skipgraph/internal/row"
)

// answerMargin lets the server report its own timeout before the client gives up on it.
const answerMargin = 5 * time.Second

// ErrUnreachable is wrapped by the error for a server that could not be dialled.
var ErrUnreachable = errors.New("cannot reach the daemon")

// Client calls a Server. Its errors are an *Error if the server gave one, and a
// *PartialError beside an answer that may lack something.
type Client struct {
	// OnSilence, if set, is told when a watch has heard nothing from the server for
	// SilenceLimit, and when it hears from it again.
	OnSilence func(silent bool)

	url, token string
	timeout    time.Duration
	transport  *http.Transport
}

// NewClient returns a client whose calls give up after timeout without progress.
func NewClient(serverURL, token string, timeout time.Duration) *Client {
	return newClient(serverURL, token, timeout, new(net.Dialer).DialContext)
}

func newClient(serverURL, token string, timeout time.Duration, dial func(context.Context, string, string) (net.Conn, error)) *Client {
	// No proxy, whatever the environment says: requests carry the token.
	return &Client{url: serverURL, token: token, timeout: timeout, transport: &http.Transport{DialContext: dial, DisableCompression: true}}
}

// Close drops the client's idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// Put publishes a record. With a ttl of 0 it stays until it is deleted.
func (c *Client) Put(ctx context.Context, name string, value []byte, ttl time.Duration) error {
	_, err := call[Written](ctx, c, http.MethodPut, "/v1/records", url.Values{"name": {name}, "ttl": {ttl.String()}}, value)
	return err
}

// PutMany publishes one batch of records.
func (c *Client) PutMany(ctx context.Context, records []row.Row) error {
	_, err := call[Written](ctx, c, http.MethodPost, "/v1/records/put", url.Values{}, jsonLines(records))
	return err
}

// Delete withdraws the peer's record of a name.
func (c *Client) Delete(ctx context.Context, name string) (int, error) {
	return deleted(call[Written](ctx, c, http.MethodDelete, "/v1/records", url.Values{"name": {name}}, nil))
}

// DeletePrefix withdraws all of the peer's records under a prefix.
func (c *Client) DeletePrefix(ctx context.Context, prefix string) (int, error) {
	// The server's timeout is for each batch, so the whole has none here.
	return deleted(decode[Written](c.send(ctx, http.MethodDelete, "/v1/records", c.timed(url.Values{"prefix": {prefix}}), nil)))
}

// DeleteMany withdraws the peer's records of one batch of names.
func (c *Client) DeleteMany(ctx context.Context, names []string) (int, error) {
	rows := convert(names, func(name string) row.Row { return row.Row{Name: name, NameOnly: true} })
	return deleted(call[Written](ctx, c, http.MethodPost, "/v1/records/delete", url.Values{}, jsonLines(rows)))
}

// Status describes the peer, with wait once it is ready.
func (c *Client) Status(ctx context.Context, wait bool) (Status, error) {
	return call[Status](ctx, c, http.MethodGet, "/v1/status", url.Values{"wait": {fmt.Sprint(wait)}}, nil)
}

// Peers lists the members.
func (c *Client) Peers(ctx context.Context) (Peers, error) {
	peers, err := call[Peers](ctx, c, http.MethodGet, "/v1/peers", url.Values{}, nil)
	coverage := peers.Coverage
	coverage.Holes = nil // they are among the members, not the names
	return peers, cmp.Or(err, coverage.err())
}

// Check holds the live network to the skip graph's constraints.
func (c *Client) Check(ctx context.Context) (Report, error) {
	report, err := call[Report](ctx, c, http.MethodGet, "/v1/check", url.Values{}, nil)
	return report, cmp.Or(err, report.err())
}

// Leave takes the peer out of its network.
func (c *Client) Leave(ctx context.Context) error {
	response, err := c.ask(ctx, http.MethodPost, "/v1/leave", url.Values{}, nil)
	if err != nil {
		return err
	}
	return response.Body.Close()
}

// Backup writes the peer's identity, settings and records to w.
func (c *Client) Backup(ctx context.Context, w io.Writer) error {
	response, err := c.send(ctx, http.MethodGet, "/v1/backup", nil, nil)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	if _, err := io.Copy(w, response.Body); err != nil {
		return err
	}
	if failure := response.Trailer.Get(backupFailure); failure != "" {
		return &Error{Failed, "the backup broke off: " + failure}
	}
	return nil
}

func (c *Client) timed(parameters url.Values) url.Values {
	parameters.Set("timeout", c.timeout.String())
	return parameters
}

// ask is send for a request that the server answers within its timeout, unless
// the server itself is stuck.
func (c *Client) ask(ctx context.Context, method, path string, parameters url.Values, body []byte) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	stuck := time.AfterFunc(c.timeout+answerMargin, func() {
		cancel(&Error{Timeout, fmt.Sprintf("the daemon at %s did not answer within %v; is it suspended?", c.url, c.timeout)})
	})
	defer stuck.Stop()
	response, err := c.send(ctx, method, path, c.timed(parameters), body)
	if err != nil {
		cancel(nil)
		return nil, err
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

// send returns a successful response, whose body the caller closes.
func (c *Client) send(ctx context.Context, method, path string, parameters url.Values, body []byte) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, c.url+path+"?"+parameters.Encode(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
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
	return nil, refusal
}

func brokenOff(ctx context.Context, err error) error {
	return cmp.Or(context.Cause(ctx), fmt.Errorf("%w: %w", ErrLost, err))
}

type answer interface {
	Written | Status | Peers | Report | Graph
}

func call[Answer answer](ctx context.Context, c *Client, method, path string, parameters url.Values, body []byte) (Answer, error) {
	return decode[Answer](c.ask(ctx, method, path, parameters, body))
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

func jsonLines(rows []row.Row) []byte {
	var text []byte
	for _, r := range rows {
		text = append(r.AppendJSON(text), '\n')
	}
	return text
}
