package network

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

const routingAt = "127.0.0.1:8190"

// delegating starts a daemon, and beside it a Kubo that has no DHT and knows no peer.
func delegating(t *testing.T, net *testnet.Segment, flags ...string) (*testnet.Peer, kubo) {
	machine, router := net.Machine(), fmt.Sprintf(`["http://%s"]`, routingAt)
	daemon := machine.Peer().Start(append(flags, "--routing", routingAt)...)
	return daemon, newKubo(t, machine, "Routing.Type", `"delegated"`, "Provide.Enabled", "false",
		"Routing.DelegatedRouters", router, "Ipns.DelegatedPublishers", router)
}

func TestKuboRoutesThroughTheIndex(t *testing.T) {
	t.Parallel()
	net := testnet.NewSegment(t, internet)
	first, publisher := delegating(t, net)
	_, reader := delegating(t, net, "--join", first.Invite())
	folder, text := t.TempDir(), strings.Repeat("several blocks of text\n", 30_000)
	file := filepath.Join(folder, "notes.txt")
	must(t, os.WriteFile(file, []byte(text), 0o600))
	content := publisher.run("add", "--cid-version", "1", "--quieter", file)

	publisher.run("name", "publish", "--allow-delegated", content)
	_, name, _ := strings.Cut(publisher.addr, "/p2p/")
	if got := reader.run("name", "resolve", name); got != "/ipfs/"+content {
		t.Errorf("the name resolves to %s", got)
	}

	first.Must("import", folder, "--cid", "--provider", publisher.addr)
	if got := reader.run("cat", "--timeout", "1m", content); got != strings.TrimSpace(text) {
		t.Errorf("fetched %d bytes of %d", len(got), len(text))
	}
}
