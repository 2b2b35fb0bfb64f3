package api

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/overlay"
)

func (f fixture) want(status int, cause, line, body string, headers ...string) exchange {
	f.Helper()
	e := f.do(line, body, headers...)
	if e.response.StatusCode != status || !strings.Contains(e.body, cause) {
		f.Errorf("%s %q: got %s %s, want %d with %q", line, headers, e.response.Status, e.body, status, cause)
	}
	return e
}

func (f fixture) wantNames(want ...string) {
	f.Helper()
	if names, _, err := f.names(query.All()); err != nil || !slices.Equal(names, want) {
		f.Errorf("the names are %q, %v; want %q", names, err, want)
	}
}

func TestConditions(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		const put, remove = "PUT /v1/records?name=a", "DELETE /v1/records?name=a"
		first := f.want(200, `"seq":"`, put, "1", bearer, "If-None-Match: *")
		tag := first.response.Header.Get("ETag")
		if !strings.Contains(first.body, `"seq":`+tag) {
			f.Errorf("the ETag is %s, and the body %s", tag, first.body)
		}
		f.want(412, strings.Trim(tag, `"`), put, "2", bearer, "If-None-Match: *")
		f.want(412, "not 7", put, "2", bearer, `If-Match: "7"`)
		f.want(412, "conflict", remove, "", bearer, `If-Match: "7"`)
		for _, malformed := range []string{"7", `"7`, `"7", *`, ""} {
			f.want(400, "If-Match", put, "2", bearer, "If-Match: "+malformed)
		}
		for _, other := range []string{`"x"`, "W/" + tag, `"7", "8"`, `"-7"`} {
			f.want(412, "If-Match", put, "2", bearer, "If-Match: "+other)
		}
		f.want(412, "If-None-Match", put, "2", bearer, "If-None-Match: W/"+tag)
		f.want(412, "If-None-Match", put, "2", bearer, "If-None-Match: *", "If-Match: "+tag)
		f.want(412, "If-None-Match", remove, "", bearer, "If-None-Match: *")
		for _, line := range []string{"POST /v1/records/put", "POST /v1/records/delete", "DELETE /v1/records?prefix=a"} {
			f.want(400, "one name", line, `{"name":"a"}`, bearer, "If-Match: "+tag)
		}
		f.want(200, `"value":"1"`, "GET /v1/records?name=a", "")

		seq, _ := parseETag(tag)
		next, err := f.client.Put(f.Context(), Write{Name: "a", If: &records.Condition{Seq: seq}})
		f.must(err)
		if _, err := f.client.Delete(f.Context(), "a", &records.Condition{Seq: seq}); !errors.Is(err, overlay.ErrConflict) {
			f.Errorf("deleting an old version: %v", err)
		}
		f.want(200, "", remove, "", bearer, "If-Match: "+etag(next))
		f.wantNames()
	})
}

func TestARecordIsAResourceAsInRFC9110(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		const get, put, remove = "GET /v1/records?name=a", "PUT /v1/records?name=a", "DELETE /v1/records?name=a"
		f.want(412, "no record", put, "1", bearer, "If-Match: *")
		f.want(404, "no record", remove, "", bearer, "If-None-Match: *")
		f.want(200, "", put, "1", bearer, `If-None-Match: "7"`)
		tag := f.want(200, "", put, "2", bearer, "If-Match: *").response.Header.Get("ETag")
		f.want(400, "Content-Range", put, "3", bearer, "Content-Range: bytes 1-1/2")
		f.want(400, "Content-Encoding", put, "3", bearer, "Content-Encoding: gzip")
		if got := f.want(200, `"value":"2"`, get, "", "If-Match: "+tag).response.Header.Get("ETag"); got != tag {
			f.Errorf("the put gave the ETag %s, and the get %s", tag, got)
		}
		f.want(304, "", get, "", `If-None-Match: "7", `+tag)
		f.want(200, "", put, "4", bearer, `If-Match: "7", `+tag)
		f.want(200, `"value":"4"`, get, "", "If-None-Match: "+tag)
		f.want(412, "If-Match", get, "", "If-Match: "+tag)
		f.want(200, "", remove, "", bearer, "If-Match: *")
		f.wantNames()
	})
}

func TestABatchTakesATTLAndNoUnknownField(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		const good = `{"name":"a","ttl":"5s"}` + "\n"
		for cause, line := range map[string]string{
			"vaule": `{"name":"b","vaule":"x"}`, "twice": `{"name":"b","Name":"c"}`, "soon": `{"name":"b","ttl":"soon"}`,
			"9999":   `{"name":"b","expires":"9999-12-31T00:00:00Z"}`,
			"number": `{"name":"b","ttl":5}`, "keep one": `{"name":"b","ttl":"1s","expires":"2099-01-01T00:00:00Z"}`,
		} {
			f.want(400, cause, "POST /v1/records/put", good+line, bearer)
		}
		f.want(400, "nome", "POST /v1/records/get", `{"nome":"a"}`)
		f.wantNames()
		f.want(200, "", "POST /v1/records/put", good+`{"Name":"b","publisher":"x","seq":"1"}`, bearer)
		f.wantNames("a", "b")
		time.Sleep(6 * time.Second)
		f.wantNames("b")
	})
}

func TestATokenForAPrefix(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		f.deal("other")
		token := PrefixToken(testToken, "app/")
		limited := "Authorization: Bearer " + token
		f.want(200, "", "PUT /v1/records?name=app/a", "", limited)
		const mixed = `{"name":"app/a"}` + "\n" + `{"name":"app/b"}` + "\n" + `{"name":"other"}`
		for _, line := range []string{
			"PUT /v1/records?name=app", "DELETE /v1/records?name=other", "DELETE /v1/records?prefix=", "DELETE /v1/records?prefix=ap",
			"POST /v1/records/put", "POST /v1/records/delete", "GET /v1/backup", "POST /v1/leave", "POST /v1/evict?publisher=" + deniedID,
		} {
			f.want(403, `\"app/\"`, line, mixed, limited)
		}
		_, mac, _ := strings.Cut(strings.TrimPrefix(token, "prefix."), ".")
		for _, forged := range []string{"prefix.." + mac, "prefix.YXA." + mac, PrefixToken("guess", "app/"), PrefixToken(token, "")} {
			f.want(401, "", "PUT /v1/records?name=app/c", "", "Authorization: Bearer "+forged)
		}
		f.wantNames("app/a", "other")
		f.want(200, `"deleted":1`, "DELETE /v1/records?prefix=app/", "", limited)
	})
}

func TestPublishersAddUp(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		f.deal("a", "b", "c")
		names, _, err := f.names(queryOf(overlay.Publishers(f.Peers[2].ID(), f.Peers[0].ID())))
		if fmt.Sprint(names) != "[a c]" || err != nil {
			f.Errorf("got %q, %v", names, err)
		}
	})
}

func TestLastEventID(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		lastID := func(e exchange) string {
			id, _, _ := strings.Cut(e.body[strings.LastIndex(e.body, "id: ")+len("id: "):], "\n")
			return "Last-Event-ID: " + id
		}
		f.deal("a")
		quiet := f.want(200, "id: ", "GET /v1/watch", "") // with no event, it still says where it began
		f.must(f.Peers[0].Delete(f.Context(), "a"))
		resumed := f.want(200, `"reason":"withdrawn"`, "GET /v1/watch?initial", "", lastID(quiet))
		if strings.Count(resumed.body, "event: ") != 1 {
			f.Errorf("got more than was missed: %s", resumed.body)
		}
		f.want(200, "event: reset", "GET /v1/watch", "", "Last-Event-ID: unknown")
	})
}
