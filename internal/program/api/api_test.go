package api

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
	"github.com/skipgraph/skipgraph/protocol"
)

const testToken = "secret"

// deniedID is a peer that the fixture's nodes exclude.
const deniedID = "12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA"

// fixture is three peers, with the API on the first. It runs in virtual time.
type fixture struct {
	*testing.T
	*overlaytest.Network
	server *Server
	client *Client
}

func withFixture(t *testing.T, cfg Config, test func(fixture)) {
	synctest.Test(t, func(t *testing.T) {
		f := fixture{T: t, Network: overlaytest.New(t, 3, overlaytest.WithNodeOptions(overlay.WithPeerFilter(func(id peer.ID) bool { return id.String() != deniedID })))}
		cfg.Node, cfg.Token = f.Peers[0], testToken
		f.serve(cfg)
		test(f)
	})
}

func (f *fixture) serve(cfg Config) {
	server, client := ServeInProcess(cfg, DefaultTimeout)
	f.server, f.client = server, client
	f.Cleanup(func() {
		client.Close()
		f.must(server.Close())
	})
}

func (f fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

// deal publishes the names on the peers in turn.
func (f fixture) deal(names ...string) {
	f.Helper()
	for i, name := range names {
		f.must(f.Peers[i%len(f.Peers)].Put(f.Context(), name, []byte("of "+name)))
	}
}

func queryOf(options ...overlay.QueryOption) query.Query {
	q := query.All()
	for _, apply := range options {
		apply(&q)
	}
	return q
}

func (f fixture) get(name string) (names []string, err error) {
	_, err = f.client.Get(f.Context(), name, query.All(), func(r row.Row) error {
		names = append(names, r.Name)
		return nil
	})
	return names, err
}

func (f fixture) names(q query.Query) (names []string, trailer Trailer, err error) {
	trailer, err = f.client.List(f.Context(), q, func(r row.Row) error {
		names = append(names, r.Name)
		return nil
	})
	return names, trailer, err
}

// exchange is a request as any HTTP client might make it, with its answer.
type exchange struct {
	request  *http.Request
	response *http.Response
	body     string
}

// do sends "METHOD /path?query" with headers given as "Name: value".
func (f fixture) do(line, body string, headers ...string) exchange {
	f.Helper()
	method, target, _ := strings.Cut(line, " ")
	ctx, cancel := context.WithTimeout(f.Context(), 2*DefaultTimeout) // ends a watch
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, f.server.URL()+target, strings.NewReader(body))
	f.must(err)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	request.Host = request.Header.Get("Host")
	response, err := f.client.transport.RoundTrip(request)
	f.must(err)
	defer func() { _ = response.Body.Close() }()
	text, _ := io.ReadAll(response.Body)
	return exchange{request, response, string(text)}
}

const bearer = "Authorization: Bearer " + testToken

func TestPagesEndWithoutACursor(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		all := []string{"a", "a/+ &;=%", "b\x00", "c", "d", "\xff\xfe"}
		f.deal(all...)
		for _, reverse := range []bool{false, true} {
			var got []string
			q, pages := query.Query{Window: ring.AllNames, Limit: 2, Reverse: reverse}, 1
			for ; ; pages++ {
				names, trailer, err := f.names(q)
				f.must(err)
				if got = append(got, names...); trailer.Cursor == nil {
					break
				}
				q.Cursor = *trailer.Cursor
			}
			if reverse {
				slices.Reverse(got)
			}
			if !slices.Equal(got, all) || pages != 3 {
				f.Errorf("reverse=%v: %d pages gave %q", reverse, pages, got)
			}
		}
	})
}

func TestQueries(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		f.deal("a", "d/1", "d/2", "d/e/3", "z")
		for _, c := range []struct {
			query query.Query
			want  string
		}{
			{queryOf(overlay.Prefix("d/"), overlay.Delimiter("/")), "d/1 d/2 d/e/"},
			{queryOf(overlay.GT("a"), overlay.LTE("d/2")), "d/1 d/2"},
			{queryOf(overlay.LT("")), ""},
			{queryOf(overlay.Publisher(f.Peers[1].ID())), "d/1 z"},
		} {
			names, _, err := f.names(c.query)
			if err != nil || strings.Join(names, " ") != c.want {
				f.Errorf("%v gave %q, %v; want %s", parametersOf(c.query), names, err, c.want)
			}
		}
		if names, err := f.get("d/2"); err != nil || !slices.Equal(names, []string{"d/2"}) {
			f.Errorf("got %q, %v", names, err)
		}
		if trailer, err := f.client.Count(f.Context(), queryOf(overlay.Prefix("d/"))); err != nil || *trailer.Count != 3 {
			f.Errorf("the count is %+v, %v", trailer, err)
		}
		for side, want := range map[string]string{"floor": "d/2", "lower": "d/1", "ceiling": "d/2", "higher": "d/e/3"} {
			if e := f.do("GET /v1/nearest?name=d/2&side="+side, ""); !strings.HasPrefix(e.body, `{"name":"`+want+`"`) {
				f.Errorf("%s gave %s", side, e.body)
			}
		}
	})
}

func TestASilentPeerMakesAnAnswerPartial(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		f.deal("a", "b", "c", "d")
		f.Peers[1].Crash()
		names, trailer, err := f.names(query.All())
		silent := f.Peers[1].ID().String()
		if _, partial := errors.AsType[*PartialError](err); !partial || !strings.Contains(err.Error(), silent) {
			f.Errorf("the error is %v", err)
		}
		if !slices.Equal(names, []string{"a", "c", "d"}) || !slices.Equal(trailer.Missing, []string{silent}) {
			f.Errorf("got %q and %+v", names, trailer)
		}
		if _, err := f.get("b"); HasCode(err, NotFound) || err == nil {
			f.Errorf("the silent peer's name gave %v", err)
		}
		if peers, _ := f.client.Peers(f.Context()); !slices.ContainsFunc(peers.Peers, func(m Member) bool { return m.ID == silent && m.Health == Silent && m.Hosted == nil }) {
			f.Errorf("the members are %+v", peers)
		}
	})
}

func TestAPendingDeleteIsWordedAsOne(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		f.deal("a", "b", "c", "d", "e", "f", "g") // d and g follow names of a crashed peer
		f.Peers[1].Crash()
		f.Peers[2].Crash()
		if e := f.do("DELETE /v1/records?name=g&timeout=100ms", "", bearer); !strings.Contains(e.body, `"pending"`) || !strings.Contains(e.body, "being withdrawn") {
			f.Errorf("got %s %s", e.response.Status, e.body)
		}
		ctx, cancel := context.WithTimeout(f.Context(), 100*time.Millisecond)
		defer cancel()
		if err := f.Peers[0].Delete(ctx, "d"); !errors.Is(err, overlay.ErrPending) || !strings.Contains(err.Error(), "being withdrawn") {
			f.Errorf("got %v", err)
		}
	})
}

func TestBulkWrites(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		f.deal("kept", "p/of another")
		rows := make([]row.Row, MaxBatchRecords+1)
		for i := range rows {
			rows[i] = row.Row{Name: fmt.Sprintf("p/%05d", i)}
		}
		if err := f.client.PutMany(f.Context(), rows); !HasCode(err, TooLarge) {
			f.Errorf("too large a batch gave %v", err)
		}
		if e := f.do("POST /v1/records/put", "{\"name\":\"p/x\"}\n{", bearer); !strings.Contains(e.body, "line 2") {
			f.Errorf("a faulty batch gave %s", e.body)
		}
		f.must(f.client.PutMany(f.Context(), rows[:1]))
		f.must(f.client.PutMany(f.Context(), rows[1:]))
		written, err := f.client.DeletePrefix(f.Context(), "p/")
		if f.must(err); *written.Deleted != len(rows) {
			f.Errorf("withdrew %d", *written.Deleted)
		}
		if names, _, err := f.names(query.All()); !slices.Equal(names, []string{"kept", "p/of another"}) {
			f.Errorf("left %q, %v", names, err)
		}
	})
}

func TestWatchOutlivesTheTimeoutAndEndsWithTheServer(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		f.deal("w/old")
		var seen []string
		err := f.client.Watch(f.Context(), queryOf(overlay.Prefix("w/"), overlay.Initial()), func(e Event) error {
			seen = append(seen, fmt.Sprintf("%s %s %s", e.Type, e.Record.Name, e.Record.Value))
			switch {
			case e.Type == overlay.EventSynced:
				time.AfterFunc(2*DefaultTimeout, func() { _ = f.Peers[2].Put(f.Context(), "w/\xff", []byte("new")) })
			case e.Type == overlay.EventDelete:
				return f.server.Close()
			case e.Record.Name == "w/\xff":
				return f.Peers[2].Delete(f.Context(), e.Record.Name)
			}
			return nil
		})
		want := []string{"put w/old of w/old", "synced  ", "put w/\xff new", "delete w/\xff "}
		if !slices.Equal(seen, want) || err == nil {
			f.Errorf("saw %q, then %v", seen, err)
		}
	})
}

func TestBeforeThePeerHasItsNetwork(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		const waiting = "waiting for a member"
		f.serve(Config{Token: testToken, Host: func() HostStatus { return HostStatus{Waiting: waiting} }})
		if status, err := f.client.Status(f.Context(), false); err != nil || status.Ready || status.Waiting != waiting {
			f.Errorf("the status is %+v, %v", status, err)
		}
		if _, err := f.client.Put(f.Context(), Write{Name: "a"}); !HasCode(err, Timeout) || !strings.Contains(err.Error(), waiting) {
			f.Errorf("a put gave %v", err)
		}
		time.AfterFunc(time.Second, func() { f.server.Attach(f.Peers[0]) })
		if status, err := f.client.Status(f.Context(), true); err != nil || !status.Ready || status.Members != 3 {
			f.Errorf("the status is then %+v, %v", status, err)
		}
	})
}

func TestABackupThatBreaksOffIsAnError(t *testing.T) {
	backup := func(_ context.Context, w io.Writer) error {
		fmt.Fprint(w, strings.Repeat("x", 1<<16))
		return errors.New("bad sector")
	}
	withFixture(t, Config{Backup: backup}, func(f fixture) {
		if err := f.client.Backup(f.Context(), io.Discard); err == nil || !strings.Contains(err.Error(), "bad sector") {
			f.Errorf("got %v", err)
		}
	})
}

func TestRefusals(t *testing.T) {
	const friend = "https://app.example.com"
	withFixture(t, Config{Origins: []string{friend}}, func(f fixture) {
		f.deal("kept")
		for _, c := range []struct {
			want    int
			line    string
			headers []string
		}{
			{401, "PUT /v1/records?name=a", nil},
			{401, "PUT /v1/records?name=a", []string{"Authorization: Bearer wrong"}},
			{401, "DELETE /v1/records?prefix=", nil},
			{401, "POST /v1/records/put", nil},
			{401, "POST /v1/records/delete", nil},
			{401, "POST /v1/leave", nil},
			{401, "GET /v1/backup", nil},
			{403, "GET /v1/records", []string{"Origin: https://evil.example"}},
			{403, "GET /v1/records", []string{"Origin: null"}},
			{403, "GET /v1/records", []string{"Origin: http://localhost:81"}},
			{403, "GET /v1/check", []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: image"}},
			{403, "GET /v1/records", []string{"Host: evil.example"}},
			{403, "GET /metrics", []string{"Host: localhost.evil.example", "Origin: http://localhost.evil.example"}},
			{403, "GET /v1/records", []string{"Host: 192.0.2.1"}},
			{403, "PUT /v1/records?name=a", []string{"Origin: " + friend, bearer}},
			{403, "GET /v1/backup", []string{"Origin: " + friend, bearer}},
			{200, "GET /v1/records", []string{"Origin: " + friend}},
			{200, "GET /v1/records", []string{"Host: [::1]:80", "Origin: http://[::1]:80"}},
			{400, "DELETE /v1/records", []string{bearer}},
			{400, "DELETE /v1/records?prefix=&nmae=a", []string{bearer}},
			{400, "GET /v1/records?prefix=%zz", nil},
			{400, "GET /v1/records?limit=-1", nil},
			{400, "GET /v1/records?cursor=nonsense", nil},
			{400, "GET /v1/records?gt=a&gt=b", nil},
			{404, "GET /v1/recrods", nil},
			{404, "POST /v1/recrods", nil},
			{405, "GET /v1/leave", nil},
			{403, "GET /", []string{"Host: evil.example"}},
			{200, "GET /", []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document"}},
			{404, "DELETE /v1/records?name=absent", []string{bearer}},
			{413, "PUT /v1/records?name=" + strings.Repeat("n", protocol.MaxName+1), []string{bearer}},
		} {
			e := f.do(c.line, "", c.headers...)
			if e.response.StatusCode != c.want {
				f.Errorf("%.40s %q: %s %s, want %d", c.line, c.headers, e.response.Status, e.body, c.want)
			}
			allowed := e.response.Header.Get("Access-Control-Allow-Origin")
			if (allowed != "") != slices.Contains(c.headers, "Origin: "+friend) {
				f.Errorf("%.40s %q: allows the origin %q", c.line, c.headers, allowed)
			}
		}
		if e := f.do("POST /v1/records", ""); e.response.StatusCode != http.StatusMethodNotAllowed || !strings.Contains(e.body, `"wrong_method"`) || !strings.Contains(e.body, "use PUT") {
			f.Errorf("a POST gave %s %s", e.response.Status, e.body)
		}
		if names, _, err := f.names(query.All()); !slices.Equal(names, []string{"kept"}) {
			f.Errorf("the refused requests left %q, %v", names, err)
		}
	})
}

func TestParseOrigin(t *testing.T) {
	for text, want := range map[string]string{
		"https://App.example.com:443/": "https://app.example.com", "http://localhost:5173": "http://localhost:5173",
		"*": "", "https://*.example.com": "", "example.com": "", "https://example.com/app": "", "null": "",
	} {
		if got, err := ParseOrigin(text); got != want || (err == nil) != (want != "") {
			t.Errorf("ParseOrigin(%q) = %q, %v", text, got, err)
		}
	}
}
