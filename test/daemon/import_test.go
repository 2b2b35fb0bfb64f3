package daemon_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestAPutWithNoValueBlanksNone(t *testing.T) {
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		p := testnet.Daemon(t, founding...)
		p.Must("put", "printer", "10.0.0.7")
		expect(t, p.Run("put", "printer", "--ttl", "5m"), 2, "give the value", `""`)
		expect(t, p.Run("put", "printer", "--if-absent"), 5)
		if got := p.Must("get", "printer", "--value-only").Stdout; got != "10.0.0.7" {
			t.Errorf("the value is %q", got)
		}
		p.Must("put", "printer", "")
		p.Must("put", "printer", "--ttl", "5m")
		if !isOwner(founding) {
			p.Must("key", "new", "alice")
			p.Must("put", "printer", "hers", "--as", "alice")
			expect(t, p.Run("put", "printer", "--as", "alice"), 2, "give the value")
		}
	})
}

func TestImportOfAProject(t *testing.T) {
	t.Parallel()
	p, folder := testnet.Daemon(t), t.TempDir()
	for _, name := range []string{".env", "a.log", "main.go"} {
		must(t, os.WriteFile(filepath.Join(folder, name), nil, 0o600))
	}
	const emptyCID = "bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku"
	sync := []string{"import", folder, "--sync", "--exclude", "*.log", "--cid", "--provider", "/ip4/127.0.0.1/tcp/1/p2p/" + p.Status().ID}
	expect(t, p.Run(sync...), 0, "1 stored, 1 announced", "dot folders: 1")
	expect(t, p.Run(append(sync, "--hidden")...), 0, "1 stored, 1 unchanged")
	must(t, p.Lists([]string{".env", "ipfs/providers/" + emptyCID + "/e3b0c44298fc1c14", "main.go"}))
	expect(t, p.Pipe(strings.Repeat("zürich.jpg\x00", 248), "import", "-", "-z"), 0, "1 stored, 247 replaced", `"zürich.jpg"`)

	far := time.Now().AddDate(290, 0, 0).UTC().Format(time.DateOnly)
	must(t, p.Pipe(`{"name":"far","expires":"`+far+`T12:00:00Z"}`, "import", "-").Err())
	if got := records(t, p.Must("get", "far", "--json"))[0].Expires; !strings.HasPrefix(got, far) {
		t.Errorf("a record that is to last until %s expires at %s", far, got)
	}
}

func TestAnOfflineAnswerNamesTheMirror(t *testing.T) {
	t.Parallel()
	host := testnet.Daemon(t)
	host.Must("put", "kept/a", "1")
	laptop := testnet.Daemon(t, "--join", host.Invite("--role", "writer"), "--mirror", "kept/")
	laptop.Must("put", "mine", "1")
	laptop.Must("status", "--wait")
	laptop.Process.Stop()
	host.Process.Kill()
	resumeOffline(laptop)
	for _, args := range [][]string{{"get", "kept/a"}, {"get", "kept/a", "kept/b"}, {"list", "kept/"}, {"list"}} {
		result := laptop.Run(args...)
		if expect(t, result, 3, `the mirror of "kept/"`, "last in step", "--local"); strings.Contains(result.Stderr, "recover") || !strings.Contains(result.Stdout, "kept/a\t1") {
			t.Errorf("%s gave %q and %q", args, result.Stdout, result.Stderr)
		}
	}
	if said := laptop.Run("get", "other").Stderr; strings.Contains(said, "mirror") || !strings.Contains(said, "admin") {
		t.Errorf("outside the mirror it said %q", said)
	}
	expect(t, laptop.Run("put", "mine"), 2, "give the value")
}
