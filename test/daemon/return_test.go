package daemon_test

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// healingTime is the promise after a crash: 30 s to give a peer up, and as long
// again to mend the graph.
const healingTime = time.Minute

func TestAWriteSurvivesKillAndARestartOnAnotherPort(t *testing.T) {
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		peers, names := testnet.Cluster(t, 3, founding...), numbered(300)
		deal(t, peers, names)
		before := peers[1].Addr()
		peers[1].Must("delete", names[1])
		peers[1].Must("put", "the last word")
		peers[1].Process.Kill()

		// With no --join, it has only the peers that it remembers.
		if peers[1].Start("--reset", "join", "--listen", fixedAddress(t)).Addr() == before {
			t.Fatalf("it listens on %s again", before)
		}
		awaitSettled(t, peers, append(slices.Delete(names, 1, 2), "the last word"))
		for _, p := range peers {
			p.WaitMembers(3)
		}
	})
}

func TestAllAreKilledAndStartInAnyOrder(t *testing.T) {
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		names, peers := numbered(400), make([]*testnet.Peer, 4)
		for i := range peers {
			flags := founding
			if i > 0 {
				flags = []string{"--join", peers[i-1].Contact()}
			}
			peers[i] = testnet.Daemon(t, append(flags, "--listen", fixedAddress(t))...)
		}
		deal(t, peers, names)
		for _, p := range peers {
			p.Process.Kill()
		}
		order := rand.Perm(len(peers))
		t.Logf("starting in the order %v", order)
		for _, i := range order {
			peers[i].Launch().Status()
		}
		awaitSettled(t, peers, names)
		for _, p := range peers {
			p.WaitMembers(len(peers))
		}
	})
}

func TestADeleteOutlastsAnOlderBackup(t *testing.T) {
	t.Parallel()
	peers, names := testnet.Cluster(t, 3, smallBuckets...), numbered(100)
	deal(t, peers, names)
	original, backup := peers[2], filepath.Join(t.TempDir(), "backup")
	original.Must("put", "withdrawn after the backup")
	original.Must("backup", backup)
	original.Must("delete", "withdrawn after the backup")
	original.Process.Stop()
	peers[2] = testnet.NewPeer(t)
	peers[2].Must("restore", backup)
	peers[2].Start().WaitMembers(3)
	awaitSettled(t, peers, names)
}

func TestThreeOfNineAreKilled(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	peers, names := testnet.Cluster(t, 9, "--owner"), numbered(2700)
	deal(t, peers, names)
	var dead []string
	for _, p := range peers[6:] {
		dead = append(dead, p.Status().ID)
	}
	for _, p := range peers[6:] {
		p.Process.Kill()
	}
	killed, survivors, surviving, partials := time.Now(), peers[:6], share(names, 9, 0, 1, 2, 3, 4, 5), 0
	testnet.Eventually(t, healingTime, func() error {
		for i, p := range survivors {
			result := p.Run("list", "--names-only")
			named := slices.ContainsFunc(dead, func(id string) bool { return strings.Contains(result.Stderr, id) })
			switch {
			case result.Code == 3 && named:
				partials++
			case result.Code != 0 || !slices.Equal(result.Lines(), surviving):
				t.Fatalf("after %v peer %d listed %d of %d names, with exit status %d: %s",
					time.Since(killed), i, len(result.Lines()), len(surviving), result.Code, result.Stderr)
			}
		}
		return settled(survivors, surviving)
	})
	t.Logf("healed after %v and %d partial listings", time.Since(killed).Round(time.Second), partials)
}

func TestASuspendedPeerRejoinsUnaided(t *testing.T) {
	testnet.Long(t)
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		peers, names := testnet.Cluster(t, 4, founding...), numbered(400)
		deal(t, peers, names)
		peers[3].Process.Suspend()
		for _, p := range peers[:3] {
			p.WaitMembers(3)
		}
		meanwhile := names[3] + "/meanwhile" // right behind a name of the sleeper's
		peers[0].Must("put", meanwhile)
		// Waiting on the sleeper takes it past the timeouts of its own side too.
		expect(t, peers[3].Run("status", "--timeout", "20s"), 1, "suspended")
		peers[3].Process.Resume()
		awaitSettled(t, peers, slices.Insert(names, 4, meanwhile))
	})
}

func TestACrashDuringAScanIsCompleteOrTold(t *testing.T) {
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		// Far more than pipes and sockets hold, so the scan waits for its reader.
		peers, names, value := testnet.Cluster(t, 3, founding...), numbered(600), strings.Repeat("v", 60_000)
		for i, p := range peers {
			rows := "name,value\n" + strings.Join(share(names, 3, i), ","+value+"\n") + "," + value
			must(t, p.Pipe(rows, "import", "-").Err())
		}
		victim := peers[2].Status().ID

		output, input, err := os.Pipe()
		must(t, err)
		defer func() { _ = output.Close() }()
		command := peers[0].Command("list")
		command.Stdout = input
		scan := testnet.Start(t, command)
		must(t, input.Close())
		var got []string
		for lines := bufio.NewScanner(output); lines.Scan(); {
			name, _, _ := strings.Cut(lines.Text(), "\t")
			if got = append(got, name); len(got) == 1 {
				peers[2].Process.Kill()
			}
		}

		result := scan.Wait()
		t.Logf("exit status %d after %d of %d names", result.Code, len(got), len(names))
		if result.Code == 0 && slices.Equal(got, names) {
			return
		}
		expect(t, result, 3, victim)
		if !slices.IsSorted(got) || len(slices.Compact(slices.Clone(got))) != len(got) {
			t.Error("the partial answer is out of order, or repeats a name")
		}
		if !isOwner(founding) {
			t.Error("with two replicas left, the answer should have been complete")
		}
	})
}

// fixedAddress returns a loopback address to listen on again after a restart.
func fixedAddress(t *testing.T) string {
	t.Helper()
	// Below the ports that systems give out, so no other test takes it meanwhile.
	for range 100 {
		port := 10_000 + rand.IntN(20_000)
		if listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
			must(t, listener.Close())
			return fmt.Sprint("/ip4/127.0.0.1/tcp/", port)
		}
	}
	t.Fatal("no free port")
	return ""
}
