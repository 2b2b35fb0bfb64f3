package daemon_test

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestADaemonRunsFromItsFileAndKeepsItsPort(t *testing.T) {
	t.Parallel()
	p, config := testnet.NewPeer(t), filepath.Join(t.TempDir(), "peer.toml")
	must(t, os.WriteFile(config, []byte("network = 'photos'\napi-host = ['index:8080']\n"), 0o600))
	api := p.Start("--config", config).Status().API
	p.Process.Signal(syscall.SIGHUP)
	p.Process.WaitOutput("nothing to read again")
	p.Process.Stop()
	if status := p.Start().Status(); status.API != api || status.Network != "photos" {
		t.Errorf("it was at %s, and resumed as %+v", api, status)
	}
	for target, want := range map[string]int{"index/v1/status": 200, "other/v1/status": 403, "other/healthz": 200, "other/readyz": 200} {
		if got := statusAs(t, api, target); got != want {
			t.Errorf("%s: %d, want %d", target, got, want)
		}
	}

	p.Process.Stop()
	taken, err := net.Listen("tcp", strings.TrimPrefix(api, "http://"))
	must(t, err)
	defer func() { _ = taken.Close() }()
	waiting := p.Launch("--client").Status().API
	if alive, ready := statusAs(t, waiting, "other/healthz"), statusAs(t, waiting, "other/readyz"); alive != 200 || ready != 503 {
		t.Errorf("a client with no member answers %d and %d", alive, ready)
	}
}

// statusAs asks the API for "HOST/PATH".
func statusAs(t *testing.T, api, target string) int {
	t.Helper()
	host, path, _ := strings.Cut(target, "/")
	request, err := http.NewRequest(http.MethodGet, api+"/"+path, nil)
	must(t, err)
	request.Host = host
	status, _, err := fetch(request)
	must(t, err)
	return status
}

func TestAMisspeltSavedSettingStopsTheDaemon(t *testing.T) {
	t.Parallel()
	p := testnet.NewPeer(t)
	p.Must("init")
	path, text := filepath.Join(p.Dir, "settings.json"), fmt.Sprintf(`{"listen":[%q],"alow":"/etc/allow"}`, testnet.Loopback)
	must(t, os.WriteFile(path, []byte(text), 0o600))
	expect(t, p.Launch().Process.Wait(), 1, `"alow"`, path)
	expect(t, p.Launch("--network", "photos").Process.Wait(), 1, `"alow"`)
	expect(t, p.Run("backup", path), 1, "part of the data folder")
	if now, _ := os.ReadFile(path); string(now) != text {
		t.Errorf("the settings became %q", now)
	}
}

func TestTheMessageOfAStrayFlagLeadsBack(t *testing.T) {
	t.Parallel()
	p := testnet.Daemon(t, "--join", testnet.Daemon(t, "--network", "photos").Addr())
	p.Must("put", "kept")
	p.Process.Stop()
	must(t, p.Start("--max-storage", "1GB").Lists(nil))
	p.Process.Stop()
	back := regexp.MustCompile("`skipgraph daemon (.*)`.* --config").FindStringSubmatch(p.Process.Stderr())
	if back == nil {
		t.Fatalf("it said %q", p.Process.Stderr())
	}
	must(t, p.Start(strings.Fields(back[1])...).Lists([]string{"kept"}))
}

func TestBothSidesNameTheSettingThatDiffers(t *testing.T) {
	t.Parallel()
	peers := testnet.Cluster(t, 2, "--replicas", "3")
	founder, member := peers[0], peers[1]
	founder.Process.Stop()
	founder.Start("--replicas", "2")
	for p, want := range map[*testnet.Peer]string{founder: "3 replicas there", member: "2 replicas there"} {
		p.Process.WaitOutput(want)
		testnet.Eventually(t, testnet.Patience, func() error {
			if status := p.Must("status").Stdout; !strings.Contains(status, want) || !strings.Contains(status, "--replicas") {
				return fmt.Errorf("the status is\n%s", status)
			}
			return nil
		})
	}
	member.Process.Stop()
	member.Launch().Process.WaitOutput("agree on --replicas")
	if said := member.Process.Stderr(); strings.Contains(said, "WithPlacement") {
		t.Errorf("it gave advice for Go: %s", said)
	}
}

func TestTheAlertRulesFireOnMetricsThatExist(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	const rules = "../../docs/alerts.yml"
	for _, args := range [][]string{{"check", "rules", rules}, {"test", "rules", "testdata/alerts_test.yml"}} {
		if out, err := exec.Command(testnet.Tool(t, "promtool"), args...).CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", args, err, out)
		}
	}
	p := testnet.Daemon(t)
	p.Must("put", "a")
	request, err := http.NewRequest(http.MethodGet, p.Status().API+"/metrics", nil)
	must(t, err)
	_, served, err := fetch(request)
	text, readErr := os.ReadFile(rules)
	must(t, errors.Join(err, readErr))
	for _, name := range regexp.MustCompile(`skipgraph_\w+`).FindAllString(string(text), -1) {
		if !strings.Contains(served, "\n"+name+"{") {
			t.Errorf("the daemon serves no %s", name)
		}
	}
}
