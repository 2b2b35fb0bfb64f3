package daemon_test

import (
	"encoding/csv"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// These tests take their commands from the documents, and run them as written.

// root is the top of the working tree, seen from this package.
const root = "../.."

// codeBlocks returns the blocks in a language that a document has under a heading.
func codeBlocks(t *testing.T, document, heading, language string) (blocks []string) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(root, document))
	must(t, err)
	_, section, _ := strings.Cut(string(text), heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(section, -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) == 0 {
		t.Fatalf("%s has no %s block under %q", document, language, heading)
	}
	return blocks
}

// commands splits shell lines into words. They may have double quotes and comments.
func commands(t *testing.T, block string) [][]string {
	t.Helper()
	lines := csv.NewReader(strings.NewReader(regexp.MustCompile(`(?m) +#.*$`).ReplaceAllString(block, "")))
	lines.Comma, lines.FieldsPerRecord, lines.TrimLeadingSpace = ' ', -1, true
	all, err := lines.ReadAll()
	must(t, err)
	return all
}

// goTool runs a go command at the top of the tree. Debugging symbols would only slow the linker.
func goTool(t *testing.T, words []string, env ...string) testnet.Result {
	t.Helper()
	if words[0] != "go" {
		t.Fatalf("%q is no go command", words)
	}
	cmd := exec.Command("go", words[1:]...)
	cmd.Dir, cmd.Env = root, slices.Concat(os.Environ(), []string{"GOFLAGS=" + goEnv(t, "GOFLAGS") + " -ldflags=-w"}, env)
	return testnet.Start(t, cmd).Wait()
}

func TestTheReadmesFirstCommands(t *testing.T) {
	t.Parallel()
	first := commands(t, codeBlocks(t, "README.md", "# skipgraph", "sh")[0])
	// The second is what runs this test.
	if len(first) != 2 || strings.Join(first[1], " ") != "go test ./..." {
		t.Fatalf("the README begins with %q", first)
	}
	demoShows(t, goTool(t, first[0]), "Hybrid placement", "records in", "all of them, from the other replicas", "replicas have been made anew")
}

// snippetProgram gives the README's snippet what it speaks of.
const snippetProgram = `package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/overlay"
)

func main() {
	if err := run(context.Background(), os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, ticket string) error {
%s
	return nil
}
`

func TestTheReadmesMachinesAndSnippetShareANetwork(t *testing.T) {
	t.Parallel()
	blocks, bin := codeBlocks(t, "README.md", "## Two machines", "sh"), t.TempDir()
	setUp := commands(t, blocks[0])
	if len(blocks) != 2 || len(setUp) != 3 {
		t.Fatalf("the README has %q", blocks)
	}
	must(t, goTool(t, setUp[0], "GOBIN="+bin).Err())
	machines := []*testnet.Peer{testnet.NewPeer(t), testnet.NewPeer(t)}
	commandOn := func(p *testnet.Peer, words []string) *exec.Cmd {
		env := append(os.Environ(), "SKIPGRAPH_DIR="+p.Dir, "SKIPGRAPH_LISTEN="+testnet.Loopback)
		if strings.Contains(words[0], "=") {
			env, words = append(env, words[0]), words[1:]
		}
		cmd := exec.Command(filepath.Join(bin, words[0]), words[1:]...)
		cmd.Dir, cmd.Env = root, env
		return cmd
	}
	typeOn := func(p *testnet.Peer, words []string) *testnet.Process { return testnet.Start(t, commandOn(p, words)) }

	first, second := machines[0], machines[1]
	first.Process = testnet.StartOnTerminal(t, commandOn(first, setUp[1]))
	ticket := printedTicket(first.Process)
	setUp[2][0] = strings.Replace(setUp[2][0], "…", ticket, 1)
	if printed := strings.Fields(first.Process.Stdout()); !slices.Equal(printed, setUp[2]) {
		t.Fatalf("the first daemon printed %q, and the README has %q", printed, setUp[2])
	}
	second.Process = typeOn(second, setUp[2])
	second.WaitMembers(2)

	var watching *testnet.Process
	for i, words := range commands(t, blocks[1]) {
		command := typeOn(machines[i%2], words)
		if words[1] == "watch" {
			watching = command
		} else if result := command.Wait(); result.Code != 0 || words[1] == "list" && result.Stdout == "" {
			t.Fatalf("%q gave %+v", words, result)
		}
	}
	testnet.Eventually(t, testnet.Patience, func() error { // a watch shows only what comes after its start
		if first.Must("put", "2026/watched"); !strings.Contains(watching.Stdout(), "put\t2026/watched") {
			return fmt.Errorf("the watch has printed %q and %q", watching.Stdout(), watching.Stderr())
		}
		return nil
	})

	before := first.Must("list", "--names-only").Lines()
	source := writeFile(t, filepath.Join(t.TempDir(), "main.go"), fmt.Sprintf(snippetProgram, codeBlocks(t, "README.md", "## In your program", "go")[0]))
	snippet := goTool(t, []string{"go", "run", source, ticket})
	if must(t, snippet.Err()); !strings.Contains(snippet.Stdout, "2026/rome/001.jpg the forum") {
		t.Errorf("the snippet does not see the daemons' record: it printed %q", snippet.Stdout)
	}
	for _, p := range machines {
		p.Process.Stop()
	}
	for _, p := range machines { // so that nothing of the snippet lingers in a connection or a cache
		p.Launch()
	}
	for _, p := range machines {
		p.WaitMembers(2)
		added := filter(p.Must("list", "--names-only").Lines(), func(name string) bool { return !slices.Contains(before, name) })
		if len(added) != 1 || !strings.Contains(snippet.Stdout, added[0]) {
			t.Errorf("the snippet printed %q, and has left %q behind", snippet.Stdout, added)
		}
	}
}

func TestTheSystemdUnit(t *testing.T) {
	t.Parallel()
	unit := map[string]string{}
	for line := range strings.Lines(strings.ReplaceAll(codeBlocks(t, "docs/operations.md", "## Running under systemd", "ini")[0], "\\\n", "")) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		unit[key] = value
	}
	start := strings.Fields(strings.NewReplacer("0.0.0.0", "127.0.0.1", "4001", "0").Replace(unit["ExecStart"]))
	if len(start) < 2 || start[1] != "daemon" || slices.Contains(start, "--public") || slices.Contains(start, "--lan") || slices.Contains(start, "--join") {
		t.Fatalf("%q is no daemon that stays on loopback", start)
	}
	flags := start[2:]
	restarts := func(result testnet.Result) bool {
		prevented := slices.Contains(strings.Fields(unit["RestartPreventExitStatus"]), strconv.Itoa(result.Code))
		return unit["Restart"] == "on-failure" && result.Code != 0 && !prevented
	}

	p := testnet.Daemon(t, flags...)
	if s := p.Status(); s.Placement != "hybrid" || s.BucketSize == 0 {
		t.Errorf("the unit founded %+v", s)
	}
	if p.Process.Kill(); !restarts(p.Process.Wait()) {
		t.Error("a crash is not restarted")
	}
	films, absent := testnet.Daemon(t, "--network", "films"), filepath.Join(t.TempDir(), "absent")
	for _, wrong := range [][]string{
		{"--max-storage", "lots"}, {"--client", "--relay"}, {"--owner"}, {"--psk", absent}, {"--allow", absent}, {"--join", films.Invite()},
	} {
		if result := p.Launch(slices.Concat(flags, wrong)...).Process.Wait(); result.Code == 0 || restarts(result) {
			t.Errorf("with %q it would restart for ever, or pass for done: %+v", wrong, result)
		}
	}
	// Another program's port may come free.
	if result := p.Launch(append(flags, "--api", strings.TrimPrefix(films.Status().API, "http://"))...).Process.Wait(); !restarts(result) {
		t.Errorf("a port that is taken is not tried again: %+v", result)
	}
	p.Start(flags...)
}
