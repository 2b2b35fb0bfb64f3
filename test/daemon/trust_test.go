package daemon_test

import (
	"encoding/binary"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// newID returns the ID of a peer that never runs.
func newID(t *testing.T) string {
	t.Helper()
	return testnet.NewPeer(t).Must("init").Lines()[0]
}

// peerList is a file for --deny or --writers.
type peerList string

func newPeerList(t *testing.T, ids ...string) peerList {
	t.Helper()
	list := peerList(filepath.Join(t.TempDir(), "peers"))
	list.set(t, nil, ids...)
	return list
}

// set replaces the list, and has each daemon read it again. It is for once in a daemon's life.
func (l peerList) set(t *testing.T, readers []*testnet.Peer, ids ...string) {
	t.Helper()
	must(t, os.WriteFile(string(l), []byte(strings.Join(ids, "\n")), 0o600))
	for _, p := range readers {
		p.Process.Signal(syscall.SIGHUP)
		p.Process.WaitOutput("read the ")
	}
}

func TestVerifyAcceptsOnlyWhatWasSigned(t *testing.T) {
	t.Parallel()
	p, auditor := testnet.Daemon(t, "--network", "registry"), testnet.NewPeer(t)
	p.Must("put", "a", "\xff\x01")
	p.Must("put", "b", "génuine", "--ttl", "1h")
	listing := p.Must("list", "--proof")
	brief, id := p.Must("list", "--proof", "--names-only").Stdout, p.Status().ID
	page := p.Must("list", "--proof", "--limit", "1").Stdout
	expect(t, p.Pipe(page, "import", "--sync", "-"), 1, "only one page")
	p.Process.Stop()
	verify := func(rows string) testnet.Result { return auditor.Pipe(rows, "verify", "--network", "registry", "-") }

	windows := "\ufeff" + strings.ReplaceAll(listing.Stdout, "\n", "\r\n")
	wide, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(windows)))
	must(t, err)
	for _, rows := range []string{listing.Stdout, brief, windows, string(wide)} {
		expect(t, verify(rows), 0, "2 genuine records")
	}

	b := records(t, listing)[1]
	for _, change := range []struct{ from, to, cause string }{
		{`"name":"b"`, `"name":"c"`, `"c"`},
		{"génuine", "forged", `"b"`},
		{`"value":"génuine",`, "", `"b"`},
		{id, newID(t), `"b"`},
		{b.Seq, b.Seq[1:], `"b"`},
		{b.Expires, "2999" + b.Expires[4:], `"b"`},
		{`"expires":"` + b.Expires + `",`, "", `"b"`},
		{`{`, `{"audited":true,`, `unknown field "audited"`},
		{`{`, `{"value":"forged",`, `"value" is given twice`},
		{`{`, `{"folder":true,`, `unknown field "value"`},
		{`"expires"`, `"Expires"`, "lower case"},
		{`"proof":"A`, `"proof":"B`, "version"},
	} {
		rows := listing.Lines()
		rows[1] = strings.Replace(rows[1], change.from, change.to, 1)
		expect(t, verify(strings.Join(rows, "\n")), 1, "line 2: ", change.cause, "1 wrong and 1 genuine")
	}
	expect(t, auditor.Pipe(listing.Stdout, "verify", "--network", "other", "-"), 1, `line 1: "a"`, `line 2: "b"`)
	expect(t, verify(page), 0, "1 genuine record")
	expect(t, verify(""), 1, "no record")
}

func TestADeniedPublisherIsHiddenAndThenEvicted(t *testing.T) {
	t.Parallel()
	deny := newPeerList(t)
	first := testnet.Daemon(t, append([]string{"--open", "--deny", string(deny)}, smallBuckets...)...)
	hosts := []*testnet.Peer{first, testnet.Daemon(t, "--deny", string(deny), "--join", first.Contact())}
	first.WaitMembers(2)
	spammer := testnet.Daemon(t, "--client", "--join", first.Contact())
	id, stranger := spammer.Status().ID, testnet.NewPeer(t)
	deal(t, []*testnet.Peer{spammer}, numbered(100))
	first.Must("put", "wanted")
	prints(t, stranger.Run("list", "--count", "--join", first.Contact()), "101")
	expect(t, first.Run("evict", id), 1, "--deny", "again")
	// Of two hosts the first is a quorum, so the import may have ended before the second had its copy.
	for _, host := range hosts {
		testnet.Eventually(t, testnet.Patience, func() error {
			if top := host.Must("publishers").Stdout; !strings.HasPrefix(top, id+"\t100\t") {
				return fmt.Errorf("the publishers are %q", top)
			}
			return nil
		})
	}

	deny.set(t, hosts, id)
	testnet.Eventually(t, 20*time.Second, func() error { return stranger.Lists([]string{"wanted"}, "--join", first.Contact()) })
	prints(t, stranger.Run("list", "--count", "--join", first.Contact()), "1")
	for _, host := range hosts {
		if top := host.Must("publishers").Lines()[0]; !strings.HasPrefix(top, id+"\t100\t") || !strings.HasSuffix(top, "\tdenied") {
			t.Errorf("the largest publisher is %q", top)
		}
		expect(t, host.Run("evict", id), 0, "100 records")
	}
	awaitSettled(t, hosts, []string{"wanted"})
	for _, host := range hosts {
		if left := host.Must("publishers").Stdout; strings.Contains(left, id) {
			t.Errorf("after the eviction, the publishers are %q", left)
		}
	}
}

func TestTheWritersAreReadAgain(t *testing.T) {
	t.Parallel()
	former, next := testnet.NewPeer(t), testnet.NewPeer(t)
	writers := newPeerList(t, former.Must("init").Lines()...)
	host := testnet.Daemon(t, "--writers", string(writers))
	former.Start("--client", "--join", host.Contact()).Must("put", "a")
	expect(t, next.Start("--client", "--join", host.Contact()).Run("put", "b"), 1, "list of writers")
	expect(t, host.Run("put", "b"), 1, "list of writers")
	must(t, next.Lists([]string{"a"}))

	writers.set(t, []*testnet.Peer{host}, next.Status().ID)
	next.Must("put", "b")
	expect(t, former.Run("put", "c"), 1, "list of writers")
	must(t, next.Lists([]string{"b"}))
}

func TestAHostDemandsThatRecordsExpire(t *testing.T) {
	t.Parallel()
	host := testnet.Daemon(t, "--max-ttl", "1h")
	client := testnet.Daemon(t, "--client", "--join", host.Contact())
	for _, p := range []*testnet.Peer{host, client} {
		expect(t, p.Run("put", "forever"), 1, "within 1h")
		expect(t, p.Run("put", "long", "--ttl", "2h"), 1, "within 1h")
		p.Must("put", "brief", "--ttl", "1h")
	}
	must(t, client.Lists([]string{"brief", "brief"}))
}

func TestAFolderOverItsQuotaStillOpens(t *testing.T) {
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		p, names := testnet.Daemon(t, founding...), numbered(200) // whose 2.2 kB of names count for ten times that
		deal(t, []*testnet.Peer{p}, names)
		p.Process.Stop()
		p.Start("--max-storage", "10kB")
		must(t, p.Lists(names))
		expect(t, p.Run("put", "more"), 1, "storage")
		p.Must("delete", names[0])
	})
}

func TestATokenWritesOnlyUnderItsPrefix(t *testing.T) {
	t.Parallel()
	p := testnet.Daemon(t)
	token, api := p.Must("token", "--prefix", "mine/").Lines()[0], p.Status().API
	for line, want := range map[string]int{
		"PUT /v1/records?name=mine/a":  http.StatusOK,
		"PUT /v1/records?name=yours/a": http.StatusForbidden,
		"DELETE /v1/records?prefix=m":  http.StatusForbidden,
		"GET /v1/backup":               http.StatusForbidden,
		"POST /v1/leave":               http.StatusForbidden,
	} {
		method, path, _ := strings.Cut(line, " ")
		request, err := http.NewRequestWithContext(t.Context(), method, strings.TrimSuffix(api, "/")+path, nil)
		must(t, err)
		request.Header.Set("Authorization", "Bearer "+token)
		response, err := http.DefaultClient.Do(request)
		must(t, err)
		if must(t, response.Body.Close()); response.StatusCode != want {
			t.Errorf("%s: status %d, want %d", line, response.StatusCode, want)
		}
	}
	must(t, p.Lists([]string{"mine/a"}))
}
