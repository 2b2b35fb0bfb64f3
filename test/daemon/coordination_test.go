package daemon_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// watch starts a watch with --initial, and waits for the end of its listing.
func watch(t *testing.T, p *testnet.Peer, args ...string) *testnet.Process {
	t.Helper()
	w := testnet.Start(t, p.Command(append([]string{"watch", "--initial"}, args...)...))
	w.WaitOutput("synced")
	return w
}

// prints demands success, and exactly these lines.
func prints(t *testing.T, result testnet.Result, lines ...string) {
	t.Helper()
	if result.Code != 0 || !slices.Equal(result.Lines(), lines) {
		t.Errorf("exit status %d, %q and %q; want %q", result.Code, result.Lines(), result.Stderr, lines)
	}
}

// written returns the seq that a put with --json printed.
func written(t *testing.T, result testnet.Result) string {
	t.Helper()
	return records(t, result)[0].Seq
}

func TestAKeptRecordIsOnePutAndOneDelete(t *testing.T) {
	testnet.Long(t)
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		peers := testnet.Cluster(t, 2, founding...)
		keeper, reader, id := peers[0], peers[1], peers[0].Status().ID
		w := watch(t, reader, "--long")
		keep := func(name string) *testnet.Process {
			command := testnet.Start(t, keeper.Command("put", name, "up", "--ttl", "4s", "--keep-alive"))
			command.WaitOutput("keeping")
			w.WaitOutput("put\t" + name)
			return command
		}
		killed, interrupted := keep("killed"), keep("interrupted")
		versions := map[string]bool{}
		testnet.Eventually(t, testnet.Patience, func() error {
			if versions[records(t, reader.Must("get", "killed", "--json"))[0].Seq] = true; len(versions) < 3 {
				return fmt.Errorf("%d versions, want two renewals", len(versions))
			}
			return nil
		})

		interrupted.Signal(syscall.SIGINT)
		must(t, interrupted.Wait().Err())
		w.WaitOutput("delete\tinterrupted")
		killed.Kill()
		w.WaitOutput("delete\tkilled")
		keeper.Must("put", "last")
		w.WaitOutput("put\tlast")
		w.Stop()
		want := []string{
			"synced", "put\tkilled\tup\t" + id, "put\tinterrupted\tup\t" + id,
			"delete\tinterrupted\t" + id + "\twithdrawn", "delete\tkilled\t" + id + "\texpired", "put\tlast",
		}
		if got := w.Wait().Lines(); !slices.EqualFunc(got, want, strings.HasPrefix) {
			t.Errorf("the watcher got %q, want %q", got, want)
		}
	})
}

func TestAFailedConditionExitsWith5(t *testing.T) {
	t.Parallel()
	p := testnet.Daemon(t)
	first := written(t, p.Must("put", "n", "1", "--if-absent", "--json"))
	expect(t, p.Run("put", "n", "2", "--if-absent"), 5, first)
	second := written(t, p.Must("put", "n", "2", "--if-seq", first, "--json"))
	expect(t, p.Run("put", "n", "3", "--if-seq", first), 5, second)
	expect(t, p.Run("delete", "n", "--if-seq", first), 5, second)
	expect(t, p.Run("put", "n", "3", "--if-seq", "latest"), 2, "--json")
	prints(t, p.Run("get", "n"), "n\t2")
	p.Must("delete", "n", "--if-seq", second)
	expect(t, p.Run("put", "n", "3", "--if-seq", second), 5, "no record")
}

func TestGetTakesManyNamesAndPublishers(t *testing.T) {
	t.Parallel()
	peers := testnet.Cluster(t, 3, smallBuckets...)
	var ids []string
	for i, p := range peers {
		p.Must("put", "shared", fmt.Sprint(i))
		p.Must("put", fmt.Sprint("own/", i), "v")
		ids = append(ids, p.Status().ID)
	}
	p := peers[0]
	prints(t, p.Run("get", "own/2", "own/1", "--long"), "own/2\tv\t"+ids[2]+"\tnever", "own/1\tv\t"+ids[1]+"\tnever")
	result := p.Run("get", "own/0", "nothing", "own/1")
	if expect(t, result, 4, `"nothing"`); result.Stdout != "own/0\tv\nown/1\tv\n" {
		t.Errorf("beside a missing name it printed %q", result.Stdout)
	}
	prints(t, p.Run("list", "own/", "--publisher", ids[2], "--publisher", ids[0]), "own/0\tv", "own/2\tv")
	got := p.Must("get", "shared", "--publisher", ids[2], "--publisher", ids[1]).Lines()
	if slices.Sort(got); !slices.Equal(got, []string{"shared\t1", "shared\t2"}) {
		t.Errorf("two publishers' records are %q", got)
	}
}

func TestPeersFindsAClientThatHasPublished(t *testing.T) {
	t.Parallel()
	hosts := testnet.Cluster(t, 2, "--replicas", "1")
	client := testnet.Daemon(t, "--join", hosts[0].Contact(), "--client")
	client.Must("put", "service")

	members := hosts[0].Must("peers", "--long")
	for _, line := range members.Lines() {
		if columns := strings.Split(line, "\t"); len(columns) != 6 || !strings.HasSuffix(columns[2], "ms") || !strings.HasPrefix(columns[3], "skipgraph/") {
			t.Errorf("a member's columns are %q", columns)
		}
	}
	if len(members.Lines()) != 2 || !strings.Contains(members.Stdout, hosts[1].Addr()) {
		t.Errorf("the members are %q", members.Stdout)
	}
	status := client.Status()
	for _, host := range hosts { // of which one has no replica of its record
		var found struct{ Addrs []string }
		must(t, json.Unmarshal([]byte(host.Must("peers", status.ID, "--json").Stdout), &found))
		if !slices.Equal(found.Addrs, status.Addrs) {
			t.Errorf("the client is found at %q, and is at %q", found.Addrs, status.Addrs)
		}
	}
	expect(t, hosts[0].Run("peers", newID(t)), 4, "no member knows")
}

func TestAWatchResumesWithWhatItMissed(t *testing.T) {
	t.Parallel()
	p := testnet.Daemon(t)
	// until ends a watch at a text, and returns its events and the last one's ID.
	until := func(text string, w *testnet.Process) (events []string, id string) {
		w.WaitOutput(text)
		w.Stop()
		for _, line := range w.Wait().Lines() {
			var event string
			id, event, _ = strings.Cut(line, "\t")
			events = append(events, event)
		}
		return events, id
	}
	p.Must("put", "a", "1")
	_, id := until("synced", watch(t, p, "--ids"))
	p.Must("put", "b", "2")
	if got, _ := until("put\tb", testnet.Start(t, p.Command("watch", "--initial", "--resume", id))); !slices.Equal(got, []string{"put\tb\t2"}) {
		t.Errorf("a watch that resumed got %q", got)
	}

	p.Process.Stop()
	p.Start()
	if got, _ := until("synced", watch(t, p, "--resume", id)); !slices.Equal(got, []string{"reset", "put\ta\t1", "put\tb\t2", "synced"}) {
		t.Errorf("after a restart it got %q", got)
	}
}
