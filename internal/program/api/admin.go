package api

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/overlay"
)

// Pass is what a ticket allows, without its secret.
type Pass struct {
	Label     string       `json:"label"`
	Role      overlay.Role `json:"role"`
	Prefix    string       `json:"prefix,omitempty"`
	Expires   time.Time    `json:"expires,omitzero"`
	Publisher string       `json:"publisher,omitempty"`
	Revoked   bool         `json:"revoked"`
	Peers     []string     `json:"peers"`
}

func passOf(p overlay.Pass) Pass {
	return Pass{
		Label: p.Label, Role: p.Role, Prefix: p.Prefix, Expires: p.Expires.UTC(), Publisher: p.Publisher.String(),
		Revoked: p.Revoked, Peers: idsOf(p.Peers),
	}
}

// Invite is a new ticket, with what it allows.
type Invite struct {
	Ticket string `json:"ticket"`
	Pass
}

// Passes lists those that have been issued, in order of label.
type Passes struct {
	Passes []Pass `json:"invites"`
}

// Setting is one of the network's.
type Setting struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}

// Settings lists those in force.
type Settings struct {
	Settings []Setting `json:"settings"`
}

// admin has the routes that decide who gets into a private network, and by what rules.
type admin struct{ server *Server }

func (a admin) invite(w http.ResponseWriter, r *request) error {
	if r.has("prefix") && r.parameters["prefix"] == "" {
		return &Error{Invalid, "the prefix is empty; leave it out for a ticket that may publish any name"}
	}
	key, err := a.server.signingKey(r)
	if err != nil {
		return err
	}
	text, err := a.server.node.Invite(r.ctx, overlay.Invitation{
		Role: overlay.Role(r.parameters["role"]), Label: r.parameters["label"], Prefix: r.parameters["prefix"],
		Expires: r.ttl, As: key, AsName: r.parameters["as"],
	})
	if err != nil {
		return err
	}
	ticket, err := access.ParseTicket(text) // which has the label, if that was made up
	if err != nil {
		return err
	}
	p := ticket.Pass
	return writeJSON(w, Invite{text, passOf(overlay.Pass{
		Label: p.Label, Role: overlay.Role(p.Role.String()), Prefix: p.Prefix, Expires: p.Expires, Publisher: p.Publisher,
	})})
}

func (a admin) invites(w http.ResponseWriter, r *request) error {
	passes, err := a.server.node.Invites(r.ctx)
	if err != nil {
		return err
	}
	return writeJSON(w, Passes{convert(passes, passOf)})
}

func (a admin) revoke(w http.ResponseWriter, r *request) error {
	if !r.has("label") {
		return &Error{Invalid, "give the label of a ticket; `skipgraph invites` lists them"}
	}
	revoke := a.server.node.Revoke
	if r.flag("force") {
		revoke = a.server.node.ForceRevoke
	}
	pass, err := revoke(r.ctx, r.parameters["label"])
	if err != nil {
		return err
	}
	return writeJSON(w, passOf(pass))
}

func (a admin) settings(w http.ResponseWriter, _ *request) error {
	return writeJSON(w, Settings{convert(a.server.node.NetworkSettings(), func(s overlay.Setting) Setting { return Setting(s) })})
}

func (a admin) changeSetting(w http.ResponseWriter, r *request) error {
	if !r.has("key") || !r.has("value") {
		return &Error{Invalid, "give a key and a value"}
	}
	if err := a.server.node.SetNetworkSetting(r.ctx, r.parameters["key"], r.parameters["value"]); err != nil {
		return err
	}
	return a.settings(w, r)
}

// Terms are those of a ticket to issue. A zero field has its default.
type Terms struct {
	Role, Label, Prefix string
	Expires             time.Duration
	// As names a signing key for the ticket to carry.
	As string
}

// AdminClient has the calls about a network's tickets and settings.
type AdminClient struct{ client *Client }

// Admin returns those calls, on the same connection.
func (c *Client) Admin() AdminClient { return AdminClient{c} }

// Invite issues a ticket.
func (a AdminClient) Invite(ctx context.Context, t Terms) (Invite, error) {
	m := post("/v1/invites", nil)
	for key, value := range map[string]string{"role": t.Role, "label": t.Label, "prefix": t.Prefix, "expires": t.Expires.String(), "as": t.As} {
		if value != "" {
			m.parameters.Set(key, value)
		}
	}
	return call[Invite](ctx, a.client, m)
}

// Invites lists the passes.
func (a AdminClient) Invites(ctx context.Context) ([]Pass, error) {
	all, err := call[Passes](ctx, a.client, get("/v1/invites", url.Values{}))
	return all.Passes, err
}

// Revoke ends a pass, with force even if a bucket loses its quorum.
func (a AdminClient) Revoke(ctx context.Context, label string, force bool) (Pass, error) {
	return call[Pass](ctx, a.client, message{method: http.MethodPost, path: "/v1/revoke", parameters: url.Values{"label": {label}, "force": {strconv.FormatBool(force)}}})
}

// Settings returns the network's.
func (a AdminClient) Settings(ctx context.Context) ([]Setting, error) {
	all, err := call[Settings](ctx, a.client, get("/v1/settings", url.Values{}))
	return all.Settings, err
}

// ChangeSetting changes one for the whole network, and returns them all.
func (a AdminClient) ChangeSetting(ctx context.Context, key, value string) ([]Setting, error) {
	all, err := call[Settings](ctx, a.client, message{method: http.MethodPut, path: "/v1/settings", parameters: url.Values{"key": {key}, "value": {value}}})
	return all.Settings, err
}
