package daemon_test

import (
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// metricsAddress returns the URL of a daemon's --metrics listener, with no path.
func metricsAddress(p *testnet.Peer) string {
	p.Process.WaitOutput("/metrics\n")
	return regexp.MustCompile(`metrics at (\S+)/metrics`).FindStringSubmatch(p.Process.Stderr())[1]
}

func TestAnotherLocalUserReadsOnlyWhatTheNetworkWouldShow(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		flags func(*testing.T, *testnet.Peer) []string
		want  int
	}{
		"private": {func(*testing.T, *testnet.Peer) []string { return nil }, http.StatusUnauthorized},
		"psk":     {func(t *testing.T, p *testnet.Peer) []string { return []string{"--psk", newKey(t, p)} }, http.StatusUnauthorized},
		"allow":   {func(t *testing.T, _ *testnet.Peer) []string { return []string{"--allow", string(newPeerList(t))} }, http.StatusUnauthorized},
		"open":    {func(*testing.T, *testnet.Peer) []string { return []string{"--open"} }, http.StatusOK},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := testnet.NewPeer(t)
			api := p.Start(append(c.flags(t, p), "--metrics", "127.0.0.1:0")...).Status().API
			for path, want := range map[string]int{"v1/records": c.want, "v1/status": c.want, "metrics": c.want, "readyz": http.StatusOK} {
				if got := statusAs(t, api, "localhost/"+path); got != want {
					t.Errorf("the API's /%s: %d, want %d", path, got, want)
				}
			}
			for path, want := range map[string]int{"metrics": 200, "healthz": 200, "readyz": 200, "v1/records": 404, "v1/status": 404, "": 404} {
				if got := statusAs(t, metricsAddress(p), "index-1/"+path); got != want {
					t.Errorf("the other listener's /%s: %d, want %d", path, got, want)
				}
			}
			if hasToken := strings.HasSuffix(p.Page(), "/#token="+p.Token()); hasToken != (c.want != http.StatusOK) {
				t.Errorf("the page is at %s", p.Page())
			}
			keepsSecret(t, p.Process.Stdout()+p.Process.Stderr()+p.Must("status", "--json").Stdout, p.Token())
		})
	}
}
