package daemon_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func filter(names []string, keep func(string) bool) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !keep(name) })
}

func under(names []string, prefix string) []string {
	return filter(names, func(name string) bool { return strings.HasPrefix(name, prefix) })
}

func reversed(names []string) []string {
	names = slices.Clone(names)
	slices.Reverse(names)
	return names
}

// children is what `ls` would show of a prefix.
func children(names []string, prefix string) (rows []string) {
	for _, name := range under(names, prefix) {
		rows = append(rows, prefix+strings.SplitAfter(name[len(prefix):], "/")[0])
	}
	return slices.Compact(rows)
}

var nextPage = regexp.MustCompile(`--cursor (\S+)`)

// pages follows the cursors on standard error to the last page.
func pages(p *testnet.Peer, args ...string) (names []string) {
	for cursor := []string{"", ""}; cursor != nil; {
		result := p.Must(append([]string{"list", "--names-only", "--cursor", cursor[1]}, args...)...)
		names, cursor = append(names, result.Lines()...), nextPage.FindStringSubmatch(result.Stderr)
	}
	return names
}

func TestEightDaemonsListAsASortedSlice(t *testing.T) {
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		paths := sourcePaths(t)
		if !isOwner(founding) {
			testnet.Long(t)
			paths = share(paths, 3, 0) // with three replicas, as many nodes
		}
		peers := testnet.Cluster(t, 8, founding...)
		deal(t, peers, paths)

		low, high, inNet := paths[len(paths)/3], paths[len(paths)/3+500], under(paths, "src/net/")
		for i, p := range peers {
			for _, c := range []struct{ want, args []string }{
				{paths, nil},
				{inNet, []string{"src/net/"}},
				{filter(paths, func(name string) bool { return name > low && name <= high }), []string{"--gt", low, "--lte", high}},
				{reversed(filter(paths, func(name string) bool { return name >= low && name < high })), []string{"--gte", low, "--lt", high, "--reverse"}},
				{reversed(paths)[:20], []string{"--reverse", "--limit", "20"}},
				{children(paths, "src/"), []string{"src/", "--delimiter", "/"}},
				{[]string{fmt.Sprint(len(paths))}, []string{"--count"}},
			} {
				if err := p.Lists(c.want, c.args...); err != nil {
					t.Errorf("peer %d, list %v: %v", i, c.args, err)
				}
			}
			want, args := inNet, []string{"src/net/", "--limit", "150"}
			if i%2 == 1 {
				want, args = reversed(inNet), append(args, "--reverse")
			}
			if got := pages(p, args...); !slices.Equal(got, want) {
				t.Errorf("peer %d, pages of %v: %d names, want %d", i, args, len(got), len(want))
			}
		}
		testnet.Eventually(t, testnet.Patience, func() error { return peers[7].Run("check").Err() })

		visitor, addr := testnet.NewPeer(t), peers[3].Contact()
		must(t, visitor.Lists(inNet, "src/net/", "--join", addr))
		if members := visitor.Must("peers", "--join", addr).Lines(); len(members) != len(peers) {
			t.Errorf("a visitor sees the members %q", members)
		}
	})
}

func demoShows(t *testing.T, result testnet.Result, phrases ...string) {
	t.Helper()
	must(t, result.Err())
	for _, phrase := range append(phrases, " hop", "the same as from a sorted list", "has healed") {
		if !strings.Contains(result.Stdout, phrase) {
			t.Errorf("no %q in:\n%s", phrase, result.Stdout)
		}
	}
}

// It runs alone: its 16 peers are one process, which other tests' daemons would starve.
func TestDemoOnGosOwnTree(t *testing.T) {
	testnet.Long(t)
	demoShows(t, testnet.NewPeer(t).Run("demo", goEnv(t, "GOROOT"), "--peers", "16", "--owner"), "Started 16", "Crashed peer 16", "on 15 peers")
}

func TestDemoServesItsPage(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	folder := t.TempDir()
	for _, name := range []string{"a", "b", "c"} { // the peer that crashes publishes the last
		must(t, os.WriteFile(filepath.Join(folder, name), nil, 0o600))
	}
	demo := testnet.Start(t, testnet.NewPeer(t).Command("demo", "--peers", "3", "--serve", folder))
	demo.WaitOutput("Ctrl-C")
	address := regexp.MustCompile(`The page is at (\S+)`).FindStringSubmatch(demo.Stdout())[1]
	for path, want := range map[string]string{"/": "<title>skipgraph", "/v1/records": `"name":"c"`, "/metrics": "skipgraph_members"} {
		request, err := http.NewRequest(http.MethodGet, address+path, nil)
		must(t, err)
		if _, body, err := fetch(request); !strings.Contains(body, want) {
			t.Errorf("%s gave %.200q, %v", path, body, err)
		}
	}
	demo.Stop()
}
