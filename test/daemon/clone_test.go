package daemon_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestTheLaterOfTwoClonesStops(t *testing.T) {
	const twice = "identity is in use twice"
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		peers := testnet.Cluster(t, 3, founding...)
		original, clone := peers[0], testnet.NewPeer(t)
		original.Must("put", "a")
		backup := filepath.Join(t.TempDir(), "backup")
		original.Process.Stop() // which saves its peers
		original.Must("backup", backup)
		clone.Must("restore", backup)
		must(t, os.Remove(filepath.Join(clone.Dir, "peer.json"))) // the ports
		original.Start().WaitMembers(3)
		original.Must("put", "b")

		clone.Launch().Process.WaitOutput(twice)
		original.Process.WaitOutput(twice)
		var status struct {
			Ready bool
			Fault string
		}
		clone.Status()
		must(t, json.Unmarshal([]byte(clone.Must("status", "--json").Stdout), &status))
		if status.Ready || !strings.Contains(status.Fault, twice) || !strings.Contains(clone.Must("status").Stdout, twice) {
			t.Errorf("the clone's status is %+v", status)
		}
		for _, command := range [][]string{{"put", "lost"}, {"delete", "a"}, {"list"}, {"check"}, {"leave"}} {
			expect(t, clone.Run(command...), 1, twice)
		}
		original.Must("put", "c")
		names := []string{"a", "b", "c"}
		awaitSettled(t, peers, names)

		original.Process.Kill()
		clone.Process.Stop()
		clone.Start().Must("put", "d")
	})
}
