package daemon_test

import (
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestALonePeerTakesAPutAndItsPrintedCommandJoins(t *testing.T) {
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		first := testnet.NewPeer(t).Launch(append(founding, "--open", "--network", "photos")...)
		first.Must("status", "--wait")
		first.Must("put", "early", "bird")
		first.Process.WaitOutput("skipgraph daemon --join")
		second := testnet.Daemon(t, strings.Fields(first.Process.Stdout())[2:]...)
		if got := second.Must("get", "early").Stdout; got != "early\tbird\n" {
			t.Errorf("the joiner read %q", got)
		}

		second.Must("put", "late")
		expect(t, second.Run("leave"), 0, "publishes them again")
		must(t, second.Process.Wait().Err())
		first.WaitMembers(1)
		if isOwner(founding) {
			awaitSettled(t, []*testnet.Peer{first}, []string{"early"})
		} else {
			awaitSettled(t, []*testnet.Peer{first}, []string{"early", "late"})
			expect(t, first.Run("leave", "--force"), 0, "nobody took its replicas", "the only copy")
			must(t, first.Process.Wait().Err())
			awaitSettled(t, []*testnet.Peer{first.Start()}, []string{"early", "late"})
		}
	})
}

func TestAJoinerWaitsForALateMember(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	member := testnet.Daemon(t, "--network", "photos")
	addr, ticket := member.Addr(), member.Invite()
	member.Must("put", "a")
	member.Process.Stop()

	joiner := testnet.NewPeer(t).Launch("--join", ticket)
	joiner.Process.WaitOutput("waiting")
	expect(t, joiner.Run("status", "--wait", "--timeout", "30s"), 1, "not ready", "waiting")
	member.Start("--network", "photos", "--listen", addr[:strings.Index(addr, "/p2p/")])
	joiner.Must("status", "--wait")
	must(t, joiner.Lists([]string{"a"}))
}

func TestMistakesNameTheCauseAndTheNextStep(t *testing.T) {
	t.Parallel()
	p := testnet.NewPeer(t)
	expect(t, p.Run("put", "a", "b"), 1, "no daemon", "skipgraph daemon")
	expect(t, p.Run("backup", filepath.Join(t.TempDir(), "backup")), 1, "no peer", "--dir")
	for _, command := range [][]string{{"daemon", "--listen", testnet.Loopback}, {"list"}} {
		expect(t, p.Run(append(command, "--join", "/ip4/127.0.0.1/tcp/1")...), 2, "/p2p/", "12D3KooW")
	}

	p.Start()
	expect(t, p.Run("daemon", "--listen", testnet.Loopback), 1, "another daemon", "--dir")
	expect(t, p.Run("put", strings.Repeat("n", 1025)), 1, "1024")
	expect(t, p.Pipe(strings.Repeat("v", 64<<10+1), "put", "a", "-"), 1, "64 KiB")
	expect(t, p.Run("list", "--cursor", "nonsense"), 2, "cursor")
	expect(t, p.Run("list", "--publisher", "nobody"), 2, "peer ID")
	expect(t, p.Run("get", "absent"), 4, "absent")
	expect(t, p.Run("list", "absent"), 0)
	expect(t, p.Run("import", "-", "--sync", "--prefix", "p/"), 1, "`skipgraph delete --prefix p/`")
	expect(t, p.Run("delete", "--prefix", "p/"), 0)
	p.Process.Kill()
	expect(t, p.Run("list"), 1, "no daemon")
}

func TestARefusedJoinKeepsTheSavedSettings(t *testing.T) {
	t.Parallel()
	other, p := testnet.Daemon(t, "--open", "--network", "films"), testnet.Daemon(t, "--open", "--network", "photos")
	p.Must("put", "kept")
	p.Process.Stop()
	expect(t, p.Launch("--network", "photos", "--join", other.Contact()).Process.Wait(), 2, "films", "earlier settings stay")
	must(t, p.Start().Lists([]string{"kept"}))
}

func TestTheAPIRefusesStrangers(t *testing.T) {
	t.Parallel()
	const friend = "http://localhost:5173"
	p := testnet.Daemon(t, "--open", "--api-origin", friend)
	bearer, api := "Bearer "+p.Token(), p.Status().API
	for _, c := range []struct {
		want                              int
		method, path, token, origin, host string
	}{
		{401, "PUT", "/v1/records?name=refused", "", "", ""},
		{403, "PUT", "/v1/records?name=refused", bearer, "https://evil.example", ""},
		{403, "PUT", "/v1/records?name=refused", bearer, friend, ""},
		{403, "PUT", "/v1/records?name=refused", bearer, "", "evil.example"},
		{403, "GET", "/v1/records", "", "https://evil.example", ""},
		{403, "GET", "/v1/status", "", "", "evil.example"},
		{200, "GET", "/v1/records", "", friend, ""},
		{200, "PUT", "/v1/records?name=accepted", bearer, "", ""},
	} {
		request, err := http.NewRequest(c.method, api+c.path, nil)
		must(t, err)
		request.Header, request.Host = http.Header{"Authorization": {c.token}, "Origin": {c.origin}}, c.host
		if c.token == "" {
			request.Header.Del("Authorization")
		}
		if status, body, err := fetch(request); status != c.want {
			t.Errorf("%+v: %d %s %v", c, status, body, err)
		}
	}
	must(t, p.Lists([]string{"accepted"}))
	if sent, err := metric(api, "", "skipgraph_operations_total"); err != nil || sent == 0 {
		t.Errorf("no operations in the metrics: %v", err)
	}
}

func fetch(request *http.Request) (status int, body string, err error) {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: time.Minute}
	response, err := client.Do(request)
	if err != nil {
		return 0, "", err
	}
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	return response.StatusCode, string(text), err
}

// metric sums a daemon's series of one name.
func metric(api, token, name string) (sum float64, err error) {
	request, err := http.NewRequest(http.MethodGet, api+"/metrics", nil)
	if err != nil {
		return 0, err
	}
	request.Header.Set("Authorization", "Bearer "+token)
	_, body, err := fetch(request)
	for line := range strings.Lines(body) {
		if strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{") {
			var value float64
			_, err = fmt.Sscan(line[strings.LastIndex(line, " "):], &value)
			sum += value
		}
	}
	return sum, err
}

func TestABackupOfARunningDaemonRestores(t *testing.T) {
	t.Parallel()
	original, file := testnet.NewPeer(t), filepath.Join(t.TempDir(), "backup")
	id := original.Must("init").Stdout
	original.Start("--network", "photos")
	names := numbered(500)
	deal(t, []*testnet.Peer{original}, names)
	original.Must("backup", file)
	original.Must("put", "too late")
	original.Process.Stop()
	expect(t, original.Run("restore", file), 1)

	restored := testnet.NewPeer(t)
	whole := original.Must("backup", "-").Stdout
	expect(t, restored.Pipe(whole[:len(whole)/2], "restore", "-"), 1)
	result := restored.Must("restore", file, "--dir", restored.Dir)
	expect(t, result, 0, "skipgraph daemon --dir ")
	if result.Stdout != id {
		t.Errorf("restored %q, not %q", result.Stdout, id)
	}
	must(t, restored.Start().Lists(names))
	if status := restored.Must("status").Stdout; !strings.Contains(status, "photos") {
		t.Errorf("the settings are gone:\n%s", status)
	}
}
