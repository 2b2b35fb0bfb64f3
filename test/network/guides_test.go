package network

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// CONTRIBUTING.md says how a guide is read.
var (
	guideBlock  = regexp.MustCompile("(?s)(?:```(\\w+)|<!--)\n(.*?)(?:```|-->)")
	machineLine = regexp.MustCompile(`^# On (?:the )?(\w+)`)
	exitComment = regexp.MustCompile(`# exit (\d)$`)
)

func TestTheGuides(t *testing.T) {
	guides, err := filepath.Glob("../../docs/guides/*.md")
	if err != nil || len(guides) < 5 {
		t.Fatalf("the guides are %v (%v)", guides, err)
	}
	for _, guide := range guides {
		t.Run(filepath.Base(guide), func(t *testing.T) {
			t.Parallel()
			text, err := os.ReadFile(guide)
			must(t, err)
			f := &follower{t: t, lan: testnet.NewSegment(t, "192.168.1.0/24"), folder: t.TempDir(), machines: map[string]machine{}}
			f.env = append(fromThisRepository(t), "PATH="+filepath.Dir(testnet.Program(t))+":"+os.Getenv("PATH"))
			f.goTo("first")
			for _, block := range guideBlock.FindAllStringSubmatch(string(text), -1) {
				f.follow(block[1], block[2])
			}
		})
	}
}

func TestTheProgramInstallsFromItsRepository(t *testing.T) {
	t.Parallel()
	m, bin := testnet.NewSegment(t, "192.168.1.0/24").Machine(), t.TempDir()
	run := func(name string, args ...string) string {
		cmd := m.Command(name, args...)
		cmd.Dir, cmd.Env = bin, append(fromThisRepository(t), "GOBIN="+bin)
		return finish(t, cmd, 0).Stdout
	}
	run("go", "install", module+"/cmd/skipgraph@HEAD")
	if shown := run(filepath.Join(bin, "skipgraph"), "demo", "--peers", "4", filepath.Join(goEnv(t, "GOROOT"), "src", "sort")); !strings.Contains(shown, "made anew") {
		t.Errorf("its demo printed\n%s", shown)
	}
}

const module = "github.com/skipgraph/skipgraph"

// fromThisRepository returns an environment in which go fetches this module by git, from the
// last commit here, and all others from the module cache.
func fromThisRepository(t *testing.T) []string {
	testnet.Tool(t, "git")
	repository, err := filepath.Abs("../..")
	must(t, err)
	return append(os.Environ(),
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://"+repository+".insteadOf", "GIT_CONFIG_VALUE_0=https://"+module,
		"GIT_ALLOW_PROTOCOL=file", "GONOPROXY="+module, "GOSUMDB=off", "GOPROXY=file://"+filepath.Join(goEnv(t, "GOMODCACHE"), "cache", "download"),
		"GOFLAGS="+goEnv(t, "GOFLAGS")+" -ldflags=-w") // debugging symbols would only slow the linker
}

func goEnv(t *testing.T, name string) string {
	return strings.TrimSpace(finish(t, exec.Command("go", "env", name), 0).Stdout)
}

// finish runs a command, which may have much to compile, and wants an exit status of it.
func finish(t *testing.T, cmd *exec.Cmd, want int) testnet.Result {
	t.Helper()
	p := testnet.Start(t, cmd)
	testnet.Eventually(t, 5*testnet.Patience, func() error {
		if p.Running() {
			return fmt.Errorf("%q still runs", cmd.Args)
		}
		return nil
	})
	result := p.Wait()
	if result.Code != want {
		t.Fatalf("%q: exit status %d, want %d\n%s%s", cmd.Args, result.Code, want, result.Stdout, result.Stderr)
	}
	return result
}

type machine struct {
	*testnet.Machine
	peer *testnet.Peer
}

// follower does what a guide says.
type follower struct {
	t        *testing.T
	lan      *testnet.Segment
	folder   string
	env      []string
	machines map[string]machine
	at       machine
	ticket   string
	open     *testnet.Peer
	// output is that of the last block.
	output string
}

func (f *follower) goTo(name string) {
	if _, known := f.machines[name]; !known {
		m := f.lan.Machine()
		f.machines[name] = machine{m, m.Peer()}
	}
	f.at = f.machines[name]
}

func (f *follower) follow(language, block string) {
	switch language {
	case "go":
		must(f.t, os.WriteFile(filepath.Join(f.folder, "main.go"), []byte(block), 0o600))
	case "text":
		for line := range strings.Lines(block) {
			if !strings.Contains(f.output, line) {
				f.t.Fatalf("the output lacks %q:\n%s", line, f.output)
			}
		}
	default:
		f.output = ""
		for line := range strings.Lines(strings.ReplaceAll(block, "\\\n", "")) {
			f.step(strings.TrimSpace(line))
		}
	}
}

func (f *follower) step(line string) {
	f.t.Log(line)
	place, status := machineLine.FindStringSubmatch(line), 0
	if comment := exitComment.FindStringSubmatch(line); comment != nil {
		status, _ = strconv.Atoi(comment[1])
	}
	switch {
	case place != nil:
		f.goTo(place[1])
	case strings.HasPrefix(line, "! "):
		verb, object, _ := strings.Cut(line[2:], " ")
		f.stage(verb, object)
	case strings.HasSuffix(line, "&"):
		f.startDaemon(strings.TrimSuffix(line, "&"))
	case line != "":
		printed := finish(f.t, f.command(line), status).Stdout
		if f.output += printed; strings.HasPrefix(printed, "skipgraph1") {
			f.ticket = strings.TrimSpace(printed)
		}
	}
}

func (f *follower) command(line string) *exec.Cmd {
	if line = strings.ReplaceAll(line, "TICKET", f.ticket); strings.Contains(line, "ADDRESS") {
		line = strings.ReplaceAll(line, "ADDRESS", f.open.Addr())
	}
	cmd := f.at.Command("bash", "-c", line)
	cmd.Dir, cmd.Env = f.folder, append(f.env, "SKIPGRAPH_DIR="+f.at.peer.Dir)
	return cmd
}

// startDaemon waits for its first words, as a person at a terminal would.
func (f *follower) startDaemon(line string) {
	p := f.at.peer
	if p.Process = testnet.Start(f.t, f.command(line)); strings.Contains(line, "--open") {
		f.open = p
	}
	daemon := p.Process
	f.t.Cleanup(func() {
		if f.t.Failed() {
			f.t.Logf("%s:\n%s", line, daemon.Stderr())
		}
	})
	testnet.Eventually(f.t, testnet.Patience, func() error { return p.Run("status").Err() })
}

func (f *follower) stage(verb, object string) {
	if verb == "eventually" {
		testnet.Eventually(f.t, testnet.Patience, func() error { return testnet.Start(f.t, f.command(object)).Wait().Err() })
		return
	}
	daemon := f.machines[object].peer.Process
	map[string]func(){"crash": daemon.Kill, "stop": daemon.Stop, "pause": daemon.Suspend, "resume": daemon.Resume}[verb]()
}
