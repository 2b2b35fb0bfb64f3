package daemon_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestNamesAreNeverCleaned(t *testing.T) {
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		peers := testnet.Cluster(t, 2, founding...)
		want := map[string]string{}
		for i, name := range []string{"a/b", "a//b", "a/b/", "a/../b", "A/b", "\u00e9", "e\u0301"} {
			want[name] = fmt.Sprint(i)
			peers[0].Must("put", name, want[name])
		}
		peers[0].Process.Stop()
		peers[0].Start()
		awaitSettled(t, peers, slices.Sorted(maps.Keys(want)))
		if got, err := values(t, peers[1]); err != nil || !maps.Equal(got, want) {
			t.Errorf("after a restart: %q, %v", got, err)
		}
	})
}

func TestTwoPublishersOfOneName(t *testing.T) {
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		peers := testnet.Cluster(t, 2, founding...)
		peers[0].Must("put", "shared", "first")
		peers[1].Must("put", "shared", "second")
		if got := peers[0].Must("get", "shared").Lines(); len(got) != 2 {
			t.Errorf("got %q, want both records", got)
		}
		peers[1].Must("rm", "shared")
		expect(t, peers[1].Run("delete", "shared"), 4, "cannot withdraw another's")
		if got := peers[1].Must("get", "shared", "--value-only").Stdout; got != "first" {
			t.Errorf("the other's record is now %q", got)
		}
	})
}

func TestEveryByteSurvivesAndNoneDrivesTheTerminal(t *testing.T) {
	t.Parallel()
	var everyByte []byte
	want := map[string]string{}
	for b := range 256 {
		everyByte = append(everyByte, byte(b))
		want["a"+string(everyByte[b:])] = string(everyByte)
	}
	for _, text := range []string{"\x1b[2J\x1b]0;owned\a", "\u009b31m", "\u202egnp.exe", `\x1b "é" <b>`, "\xff\xff", "\xff\xff\xff", " 007 "} {
		want[text] = text
	}
	want[strings.Repeat("\x01", 1024)] = strings.Repeat("\x02", 64<<10)
	var input []byte
	for name, value := range want {
		line, err := json.Marshal(record{NameBase64: []byte(name), ValueBase64: []byte(value)})
		must(t, err)
		input = append(append(input, line...), '\n')
	}
	from, to := testnet.Daemon(t), testnet.Daemon(t)
	must(t, from.Pipe(string(input), "import", "-").Err())
	exported := from.Must("list", "--json").Stdout
	must(t, to.Pipe(exported, "import", "-").Err())
	if got, err := values(t, to); err != nil || !maps.Equal(got, want) {
		t.Errorf("%d of %d records came through, or some differ: %v", len(got), len(want), err)
	}
	if got := to.Must("get", "a\xff", "--value-only").Stdout; got != string(everyByte) {
		t.Errorf("--value-only gave %q", got)
	}
	for prefix, n := range map[string]int{"a\xff": 1, "\xff\xff": 2, "": len(want)} {
		if got := to.Must("list", prefix).Lines(); len(got) != n {
			t.Errorf("%d lines under %q, want %d", len(got), prefix, n)
		}
	}

	for _, result := range []testnet.Result{
		to.Must("list"), to.Must("list", "--json"), to.Must("list", "--delimiter", "\x1b"),
		to.Must("watch", "--initial", "--timeout", "1s"), to.Pipe(exported, "import", "-", "--dry-run"),
		to.Run("get", "absent\x1b[2J"), to.Run("import", "absent\x1b[2J"), to.Run("list", "--\x1b[2J"),
	} {
		printed := result.Stdout + result.Stderr
		drives := func(c rune) bool { return unicode.IsControl(c) && c != '\n' && c != '\t' || c == '\u202e' }
		if printed == "" || !utf8.ValidString(printed) || strings.ContainsFunc(printed, drives) {
			t.Errorf("printed %.200q", printed)
		}
	}
}

func TestImportSyncsAFolderAndReportsAFaultyFile(t *testing.T) {
	t.Parallel()
	p, folder := testnet.Daemon(t), t.TempDir()
	write := func(name, content string) string {
		path := filepath.Join(folder, name)
		must(t, os.WriteFile(path, []byte(content), 0o600))
		return path
	}
	valueOf := func(content string) string {
		return fmt.Sprintf(`{"size":%d,"sha256":"%x"}`, len(content), sha256.Sum256([]byte(content)))
	}
	p.Must("put", "elsewhere")
	write("same", "1")
	write("grows", "1")
	gone := write("gone", "1")
	expect(t, p.Run("import", folder, "--prefix", "f/"), 0, "3 stored")
	write("grows", "22")
	must(t, os.Remove(gone))

	sync := []string{"import", folder, "--prefix", "f/", "--sync"}
	if got := p.Must(append(sync, "--dry-run")...).Stdout; got != "put\tf/grows\t"+valueOf("22")+"\ndelete\tf/gone\n" {
		t.Errorf("the dry run showed %q", got)
	}
	expect(t, p.Run(sync...), 0, "1 stored, 1 unchanged, 1 withdrawn")
	expect(t, p.Pipe("", "import", "-", "--sync"), 1, "empty")
	expect(t, p.Run("import", write("stock.csv", "Value;NAME\r\n007;t/a\r\n1;t/b;oops\r\n")), 1, "stock.csv: line 3", "1 stored")
	if got := p.Must("ls").Stdout; got != "elsewhere\t\nf/grows\t"+valueOf("22")+"\nf/same\t"+valueOf("1")+"\nt/a\t007\n" {
		t.Errorf("the index holds %q", got)
	}
}

func TestWatchSeesAnotherPeersChanges(t *testing.T) {
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		peers := testnet.Cluster(t, 2, founding...)
		peers[0].Must("put", "w/old", "1")
		watch := testnet.Start(t, testnet.NewPeer(t).Command("watch", "w/", "--initial", "--join", peers[0].Contact()))
		watch.WaitOutput("synced")
		peers[1].Must("put", "unwatched")
		peers[1].Must("put", "w/brief", "2", "--ttl", "3s")
		watch.WaitOutput("delete")
		watch.Stop()
		if got := watch.Stdout(); got != "put\tw/old\t1\nsynced\nput\tw/brief\t2\ndelete\tw/brief\n" {
			t.Errorf("watch printed %q", got)
		}
		expect(t, peers[0].Run("get", "w/brief"), 4)
	})
}

func TestAnInterruptedImportSaysThatItMayHaveStoredMore(t *testing.T) {
	t.Parallel()
	p := testnet.Daemon(t)
	cmd := p.Command("import", "-", "--format", "lines")
	input, err := cmd.StdinPipe()
	must(t, err)
	importing := testnet.Start(t, cmd)
	_, err = fmt.Fprintln(input, "first")
	must(t, err)
	testnet.Eventually(t, testnet.Patience, func() error { return p.Lists([]string{"first"}) })
	importing.Signal(syscall.SIGTERM)
	expect(t, importing.Wait(), 1, "perhaps some of the next batch", "interrupted")
}
