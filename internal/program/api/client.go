package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/program/row"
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
	// Trace has each listing end with what it cost.
	Trace bool
	// As names the signing key for writes, and for OwnRecords. By default they are the peer's.
	As string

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

// PageURL returns the address of the page, with the token if reads need it. A browser keeps
// a fragment out of its requests.
func (c *Client) PageURL(s Status) string {
	if !s.ReadsNeedToken {
		return s.API
	}
	return s.API + "/#token=" + url.PathEscape(c.token)
}

// Close drops the client's idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// Write is one record to publish.
type Write struct {
	Name  string
	Value []byte
	// TTL is 0 for a record that stays until it is deleted.
	TTL     time.Duration
	If      *records.Condition
	Renewal bool
	// SpareValue refuses the write if the record that it would replace has a value.
	SpareValue bool
}

// Put publishes a record, and returns its seq. So it does with the code Pending.
func (c *Client) Put(ctx context.Context, w Write) (seq uint64, err error) {
	parameters := url.Values{"name": {w.Name}, "ttl": {w.TTL.String()}}
	if w.Renewal {
		parameters.Set("renewal", "true")
	}
	if w.SpareValue {
		parameters.Set("spare-value", "true")
	}
	response, err := c.ask(ctx, c.signed(message{method: http.MethodPut, path: "/v1/records", parameters: parameters, header: headerOf(w.If), body: w.Value}))
	if response != nil {
		seq, _ = parseETag(response.Header.Get("ETag"))
	}
	_, err = decode[Written](response, err)
	return seq, err
}

// PutMany publishes one batch of records.
func (c *Client) PutMany(ctx context.Context, records []row.Row) error {
	_, err := call[Written](ctx, c, c.signed(post("/v1/records/put", jsonLines(records))))
	return err
}

// Delete withdraws the peer's record of a name, under a condition unless that is nil.
func (c *Client) Delete(ctx context.Context, name string, condition *records.Condition) (int, error) {
	return deleted(call[Written](ctx, c, c.signed(message{method: http.MethodDelete, path: "/v1/records", parameters: url.Values{"name": {name}}, header: headerOf(condition)})))
}

// DeletePrefix withdraws all of the peer's records under a prefix, and the announcements of those that are files.
func (c *Client) DeletePrefix(ctx context.Context, prefix string) (Written, error) {
	// The server's timeout is for each batch, so the whole has none here.
	return decode[Written](c.send(ctx, c.timed(c.signed(message{method: http.MethodDelete, path: "/v1/records", parameters: url.Values{"prefix": {prefix}}}))))
}

// DeleteMany withdraws the peer's records of one batch of names.
func (c *Client) DeleteMany(ctx context.Context, names []string) (int, error) {
	return deleted(call[Written](ctx, c, c.signed(post("/v1/records/delete", nameLines(names)))))
}

// Status describes the peer, with wait once it is ready.
func (c *Client) Status(ctx context.Context, wait bool) (Status, error) {
	return call[Status](ctx, c, get("/v1/status", url.Values{"wait": {fmt.Sprint(wait)}}))
}

// Peers lists the members.
func (c *Client) Peers(ctx context.Context) (Peers, error) { return c.peers(ctx, url.Values{}) }

// Contacts lists the members with where they are, or just the peer with an ID.
func (c *Client) Contacts(ctx context.Context, id string) (Peers, error) {
	if id != "" {
		return c.peers(ctx, url.Values{"id": {id}})
	}
	return c.peers(ctx, url.Values{"long": {"true"}})
}

func (c *Client) peers(ctx context.Context, parameters url.Values) (Peers, error) {
	peers, err := call[Peers](ctx, c, get("/v1/peers", parameters))
	coverage := peers.Coverage
	coverage.Holes = nil // they are among the members, not the names
	return peers, cmp.Or(err, coverage.err())
}

// Publishers says who uses the peer's space.
func (c *Client) Publishers(ctx context.Context) ([]Usage, error) {
	all, err := decode[Publishers](c.bounded(ctx, get("/v1/publishers", nil)))
	return all.Publishers, err
}

// Evict frees what a denied publisher has at the peer.
func (c *Client) Evict(ctx context.Context, publisher string) (Usage, error) {
	return decode[Usage](c.send(ctx, message{method: http.MethodPost, path: "/v1/evict", parameters: url.Values{"publisher": {publisher}}}))
}

// Check holds the live network to the skip graph's constraints.
func (c *Client) Check(ctx context.Context) (Report, error) {
	report, err := call[Report](ctx, c, get("/v1/check", url.Values{}))
	return report, cmp.Or(err, report.err())
}

// Recover reopens the ranges that have no quorum, or in a dry run only finds them.
func (c *Client) Recover(ctx context.Context, dryRun bool) (Recovery, error) {
	m := post("/v1/recover", nil)
	m.parameters.Set("dry-run", fmt.Sprint(dryRun))
	return call[Recovery](ctx, c, m)
}

// RestoreAside puts the records that the peer has set aside into the index, and returns how many.
func (c *Client) RestoreAside(ctx context.Context) (int, error) {
	written, err := call[Written](ctx, c, post("/v1/aside/restore", nil))
	if written.Stored == nil {
		return 0, err
	}
	return *written.Stored, err
}

// DiscardAside deletes them, and returns how many.
func (c *Client) DiscardAside(ctx context.Context) (int, error) {
	return deleted(call[Written](ctx, c, message{method: http.MethodDelete, path: "/v1/aside", parameters: url.Values{}}))
}

// Leave takes the peer out of its network, with force even if its replicas have nowhere to go.
func (c *Client) Leave(ctx context.Context, force bool) error {
	m := post("/v1/leave", nil)
	m.parameters.Set("force", fmt.Sprint(force))
	// The server's timeout is for each step of the hand-over, so the whole has none here.
	response, err := c.send(ctx, c.timed(m))
	if err != nil {
		return err
	}
	return response.Body.Close()
}

// Backup writes the peer's identity, settings and records to w.
func (c *Client) Backup(ctx context.Context, w io.Writer) error {
	response, err := c.send(ctx, get("/v1/backup", nil))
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
