package api

import (
	"net/http"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/bootstrap"
)

const friend = "https://app.example.com"

// newAdmin serves the founder of a private network.
func newAdmin(t *testing.T) fixture {
	t.Helper()
	f := fixture{T: t}
	p, err := bootstrap.Open(t.Context(), bootstrap.Config{Listen: []string{"/ip4/127.0.0.1/tcp/0"}})
	f.must(err)
	t.Cleanup(func() { f.must(p.Close()) })
	f.must(p.WaitReady(t.Context()))
	f.serve(Config{Node: p, Token: testToken, Origins: []string{friend}})
	return f
}

// isOfPrivateNetworks tells the routes that TestTheAdminsAnswersConformToOpenAPI tries.
func isOfPrivateNetworks(pattern string) bool {
	_, path, _ := strings.Cut(pattern, " /v1/")
	return path == "invites" || path == "revoke" || path == "settings" || strings.HasPrefix(path, "keys")
}

func TestTheAdminsAnswersConformToOpenAPI(t *testing.T) {
	f, spec := newAdmin(t), loadOpenAPI(t)
	key, err := f.client.ExportKey(t.Context(), bootstrap.NetworkKey)
	f.must(err)
	succeeded := map[string]bool{}
	for _, c := range []struct {
		status     int
		line, body string
	}{
		{200, "POST /v1/keys?name=alice", ""},
		{400, "POST /v1/keys?name=alice", ""},
		{400, "POST /v1/keys?name=network", ""},
		{200, "PUT /v1/keys?name=network", key.Key},
		{400, "PUT /v1/keys?name=bob", key.Key[:40]},
		{200, "GET /v1/keys", ""},
		{200, "POST /v1/keys/export?name=alice", ""},
		{404, "POST /v1/keys/export?name=bob", ""},
		{200, "PUT /v1/records?name=a&as=alice", ""},
		{400, "PUT /v1/records?name=a&as=", ""},
		{400, "PUT /v1/records?name=a&as=network", ""},
		{200, "POST /v1/invites?role=writer&label=phone&prefix=a&expires=1h&as=alice", ""},
		{400, "POST /v1/invites?role=admin", ""},
		{400, "POST /v1/invites?role=", ""},
		{400, "POST /v1/invites?role=writer&prefix=", ""},
		{200, "POST /v1/revoke?label=phone", ""},
		{404, "POST /v1/revoke?label=phone", ""},
		{200, "GET /v1/invites", ""},
		{200, "PUT /v1/settings?key=max-ttl&value=1h", ""},
		{400, "PUT /v1/settings?key=deny", ""},
		{200, "GET /v1/settings", ""},
		{200, "GET /v1/status", ""},
	} {
		e := f.do(c.line, c.body, bearer)
		if err := conforms(spec, e); err != nil || e.response.StatusCode != c.status {
			t.Errorf("%s: %s %s\n%v", c.line, e.response.Status, e.body, err)
		}
		if pattern, _, _ := strings.Cut(c.line, "?"); c.status == http.StatusOK {
			succeeded[pattern] = true
		}
	}
	for _, route := range f.server.routes() {
		if isOfPrivateNetworks(route.pattern) && !succeeded[route.pattern] {
			t.Errorf("never tried %s", route.pattern)
		}
	}
}

func TestEveryRouteOfAPrivateNetworkNeedsTheToken(t *testing.T) {
	f, limited := newAdmin(t), "Authorization: Bearer "+PrefixToken(testToken, "mine/")
	want := func(status int, line string, headers ...string) {
		t.Helper()
		if e := f.do(line, "", headers...); e.response.StatusCode != status {
			t.Errorf("%s with %q: %s %s", line, headers, e.response.Status, e.body)
		}
	}
	open := map[string]bool{"GET /healthz": true, "GET /readyz": true, "GET /v1/openapi.yaml": true}
	for _, route := range f.server.routes() {
		if open[route.pattern] {
			want(http.StatusOK, route.pattern)
			continue
		}
		want(http.StatusUnauthorized, route.pattern)
		if route.needs != nodeAndWriter {
			want(http.StatusForbidden, route.pattern, limited)
		}
		if route.needs >= nodeAndWriter {
			want(http.StatusForbidden, route.pattern, bearer, "Origin: "+friend)
		}
	}
	want(http.StatusOK, "POST /v1/keys?name=alice", bearer)
	want(http.StatusOK, "PUT /v1/records?name=mine/a", limited)
	want(http.StatusForbidden, "PUT /v1/records?name=mine/a&as=alice", limited)
	want(http.StatusUnauthorized, "GET /v1/records", "Origin: "+friend)
	want(http.StatusOK, "GET /v1/records", bearer, "Origin: "+friend)
}

func TestAPeerThatDoesNotKnowItsKindNeedsTheToken(t *testing.T) {
	for reads, status := range map[Reads]int{ReadsByKind: http.StatusUnauthorized, ReadsOpen: http.StatusOK} {
		f := fixture{T: t}
		f.serve(Config{Token: testToken, Reads: reads})
		if e := f.do("GET /v1/status", ""); e.response.StatusCode != status {
			t.Errorf("with the rule %d: %s", reads, e.response.Status)
		}
	}
}
