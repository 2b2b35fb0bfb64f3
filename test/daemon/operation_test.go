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
	must(t, os.WriteFile(config, []byte("network = 'photos'\nopen = true\napi-host = ['index:8080']\n"), 0o600))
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

// A member that has lost its store no longer knows its settings, and can start with others.
func TestAMemberNamesTheSettingThatALostPeerHasChanged(t *testing.T) {
	t.Parallel()
	peers := testnet.Cluster(t, 2, "--open", "--replicas", "3")
	founder, member := peers[0], peers[1]
	founder.Process.Stop()
	for _, name := range []string{"store", "store.sums"} {
		must(t, os.RemoveAll(filepath.Join(founder.Dir, name)))
	}
	founder.Launch("--replicas", "2")

	const difference, remedy = "2 replicas there", "--dir"
	member.Process.WaitOutput(difference)
	testnet.Eventually(t, testnet.Patience, func() error {
		if status := member.Must("status").Stdout; !strings.Contains(status, difference) || !strings.Contains(status, remedy) {
			return fmt.Errorf("the status is\n%s", status)
		}
		return nil
	})
	member.Process.Stop()
	member.Launch().Process.WaitOutput(remedy)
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
	p := testnet.Daemon(t, "--metrics", "127.0.0.1:0")
	p.Must("put", "a")
	request, err := http.NewRequest(http.MethodGet, metricsAddress(p)+"/metrics", nil)
	must(t, err)
	_, served, err := fetch(request)
	text, readErr := os.ReadFile(rules)
	must(t, errors.Join(err, readErr))
	if !regexp.MustCompile(`operation="get",outcome="failed"\} 0\n`).MatchString(served) {
		t.Error("the count of failures does not start at zero")
	}
	for _, name := range regexp.MustCompile(`skipgraph_\w+`).FindAllString(string(text), -1) {
		if !strings.Contains(served, "\n"+name+"{") {
			t.Errorf("the daemon serves no %s", name)
		}
	}
}
