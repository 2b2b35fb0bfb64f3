package api

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"mime"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
)

func loadOpenAPI(t *testing.T) *openapi3.T {
	t.Helper()
	spec, err := openapi3.NewLoader().LoadFromData(openAPI)
	if err == nil {
		err = spec.Validate(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	return spec
}

func TestOpenAPIDescribesEveryRoute(t *testing.T) {
	described, served := map[string]string{}, map[string]string{}
	summary := func(parameters []string, token bool) string {
		return fmt.Sprint(slices.Sorted(slices.Values(parameters)), " token=", token)
	}
	for path, item := range loadOpenAPI(t).Paths.Map() {
		for method, operation := range item.Operations() {
			names := convert(operation.Parameters, func(p *openapi3.ParameterRef) string { return p.Value.Name })
			names = slices.DeleteFunc(names, func(name string) bool { return operation.Parameters.GetByInAndName("header", name) != nil })
			described[method+" "+path] = summary(names, operation.Security != nil)
		}
	}
	for _, route := range new(Server).routes() {
		served[route.pattern] = summary(route.parameters, route.needs >= nodeAndWriter)
	}
	if !maps.Equal(described, served) {
		t.Errorf("openapi.yaml has\n%v\nbut the server has\n%v", described, served)
	}
}

// conforms holds an answer to the schema for its operation, status and type.
func conforms(spec *openapi3.T, e exchange) error {
	responses := spec.Paths.Find(e.request.URL.Path).GetOperation(e.request.Method).Responses
	described := responses.Status(e.response.StatusCode)
	if described == nil {
		described = responses.Default()
	}
	if e.body == "" && len(described.Value.Content) == 0 {
		return nil
	}
	contentType, _, _ := mime.ParseMediaType(e.response.Header.Get("Content-Type"))
	content := described.Value.Content[contentType]
	if content == nil {
		return fmt.Errorf("%s with the type %q is not described", e.response.Status, contentType)
	}
	for line := range strings.Lines(e.body) {
		data, isData := strings.CutPrefix(line, "data: ")
		if !isData && !strings.HasSuffix(contentType, "json") {
			continue
		}
		var object map[string]any
		if err := json.Unmarshal([]byte(data), &object); err != nil {
			return err
		}
		if err := content.Schema.Value.VisitJSON(object); err != nil {
			return err
		}
	}
	return nil
}

func TestAnswersConformToOpenAPI(t *testing.T) {
	spec := loadOpenAPI(t)
	cfg := Config{
		Metrics: prometheus.NewRegistry(),
		Backup:  func(context.Context, io.Writer) error { return nil },
		Leave:   func(context.Context, bool) error { return nil },
	}
	withFixture(t, cfg, func(f fixture) {
		untried := map[string]bool{}
		for _, route := range f.server.routes() {
			if !isOfPrivateNetworks(route.pattern) {
				untried[route.pattern] = true
			}
		}
		try := func(status int, line, body string) exchange {
			e := f.do(line, body, bearer)
			if err := conforms(spec, e); err != nil || e.response.StatusCode != status {
				f.Errorf("%s: %s %s\n%v", line, e.response.Status, e.body, err)
			}
			if status < 300 {
				delete(untried, e.request.Method+" "+e.request.URL.Path)
			}
			return e
		}
		f.deal("a", "d/1", "d/2", "\xfe", "\xff")
		try(200, "PUT /v1/records?name=bin&ttl=1h", "\xff")
		try(200, "POST /v1/records/put", `{"name":"x"}`+"\n"+`{"name":"y"}`)
		try(200, "POST /v1/records/delete", `{"name":"x"}`)
		try(200, "DELETE /v1/records?name=y", "")
		try(404, "GET /v1/records?name=y", "")
		try(200, "POST /v1/records/get?proof", `{"name":"a"}`)
		try(200, "POST /v1/evict?publisher="+deniedID, "")
		try(422, "POST /v1/evict?publisher="+f.Peers[1].ID().String(), "")
		try(200, "GET /v1/peers?id="+f.Peers[1].ID().String(), "")
		try(204, "POST /v1/leave?force", "")
		try(422, "POST /v1/invites", "")
		try(200, "POST /v1/recover", "")
		try(200, "GET /v1/aside?all", "")
		try(200, "POST /v1/aside/restore", "")
		try(200, "DELETE /v1/aside", "")
		try(422, "GET /v1/changes", "")
		try(422, "GET /v1/export?local", "")
		try(400, "POST /v1/import", "")
		try(200, "GET /v1/export", "")
		reads := []string{
			"/v1/records?trace", "/v1/records?limit=3&delimiter=/&names-only=true", "/v1/records?count", "/v1/records?name=d/1",
			"/v1/nearest?name=c&side=ceiling", "/v1/status", "/v1/peers", "/v1/check", "/v1/graph", "/v1/backup",
			"/v1/openapi.yaml", "/metrics", "/healthz", "/readyz", "/v1/watch?initial&proof", "/v1/records?proof", "/v1/peers?long", "/v1/publishers",
		}
		for _, target := range reads {
			try(200, "GET "+target, "")
		}
		f.Peers[1].Crash()
		for _, target := range reads { // partial at first, and later with a lost peer
			if e := f.do("GET "+target, "", bearer); conforms(spec, e) != nil {
				f.Errorf("%s after a crash: %v", target, conforms(spec, e))
			}
		}
		try(200, "GET /v1/peers", "")
		f.Network = overlaytest.New(f.T, 1, overlaytest.WithHybrid(1), overlaytest.WithNodeOptions(overlay.WithMirror("")))
		f.serve(Config{Node: f.Peers[0], Token: testToken})
		f.deal("a", "\xfe", "gone")
		try(200, "DELETE /v1/records?name=gone", "")
		for _, target := range []string{
			"/v1/status?wait", "/v1/changes", "/v1/changes?since=1999-01-01T00:00:00Z", "/v1/records?local", "/v1/nearest?name=b&side=floor&local",
		} {
			try(200, "GET "+target, "")
		}
		try(400, "GET /v1/changes?since=yesterday", "")
		export := try(200, "GET /v1/export?local", "").body
		try(200, "POST /v1/import", export)
		if e := try(400, "POST /v1/import", strings.Replace(export, "of a", "of b", 1)); !strings.Contains(e.body, "line 2") {
			f.Errorf("a forged row gave %s", e.body)
		}
		if len(untried) > 0 {
			f.Errorf("never tried %v", untried)
		}

		planted := try(200, "GET /v1/status", "")
		planted.body = strings.Replace(planted.body, `"members"`, `"peers"`, 1)
		if conforms(spec, planted) == nil {
			f.Error("a renamed field went unnoticed")
		}
	})
}
