package network

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// kubo is a stock Kubo that runs on one machine.
type kubo struct {
	t       *testing.T
	machine *testnet.Machine
	repo    string
	daemon  *testnet.Process
	addr    string
}

// newKubo starts a DHT server that knows no other peer. The settings are pairs of a key and a JSON value.
func newKubo(t *testing.T, machine *testnet.Machine, settings ...string) kubo {
	k, tcp := kubo{t: t, machine: machine, repo: t.TempDir()}, fmt.Sprintf("/ip4/%s/tcp/4001", machine.IP)
	k.run("init", "--profile=test") // no bootstrap list, AutoConf or mDNS
	defaults := []string{
		"Routing.Type", `"dhtserver"`,
		"Addresses.Swarm", fmt.Sprintf(`["%s", "/ip4/%s/udp/4001/quic-v1"]`, tcp, machine.IP),
	}
	for pair := range slices.Chunk(append(defaults, settings...), 2) {
		k.run("config", "--json", pair[0], pair[1])
	}
	k.addr = tcp + "/p2p/" + k.run("config", "Identity.PeerID")
	k.daemon = testnet.Start(t, k.command("daemon"))
	k.daemon.WaitOutput("Daemon is ready")
	return k
}

// startKubo is newKubo for a test that needs only its process and its address.
func startKubo(t *testing.T, machine *testnet.Machine, settings ...string) (*testnet.Process, string) {
	k := newKubo(t, machine, settings...)
	return k.daemon, k.addr
}

func (k kubo) command(args ...string) *exec.Cmd {
	cmd := k.machine.Command(testnet.Tool(k.t, "ipfs"), args...)
	cmd.Env = append(os.Environ(), "IPFS_PATH="+k.repo, "IPFS_TELEMETRY=off")
	return cmd
}

func (k kubo) run(args ...string) string {
	k.t.Helper()
	result := testnet.Start(k.t, k.command(args...)).Wait()
	must(k.t, result.Err())
	return strings.TrimSpace(result.Stdout)
}
