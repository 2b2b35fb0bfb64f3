package thin_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestInNode(t *testing.T) {
	needPackage(t)
	out, err := run(packageDir, []string{"SKIPGRAPH_PROGRAM=" + testnet.Program(t)}, "npm", "test")
	if must(t, err); !regexp.MustCompile(`# pass [1-9]`).MatchString(out) {
		t.Errorf("no test ran:\n%s", out)
	}
}

func TestThePackedPackageRunsItsReadme(t *testing.T) {
	needPackage(t)
	readme, err := os.ReadFile(filepath.Join(packageDir, "README.md"))
	must(t, err)
	example := regexp.MustCompile("(?s)```js\n(.*?)```").FindSubmatch(readme)[1]
	install := regexp.MustCompile(`(?m)^npm (install PATH/.*)`).FindSubmatch(readme)[1]
	packed, project := t.TempDir(), t.TempDir()
	_, err = run(packageDir, nil, "npm", "pack", "--pack-destination", packed)
	must(t, err)
	_, err = run(project, nil, "npm", append(strings.Fields(strings.Replace(string(install), "PATH", packed, 1)), "--prefer-offline", "--no-audit", "--prefix", ".")...)
	must(t, err)
	must(t, os.WriteFile(filepath.Join(project, "page.mjs"), example, 0o600))

	daemon := testnet.Daemon(t, "--network", "photos", "--gateway", "--listen", testnet.Loopback+"/ws")
	daemon.Must("put", "2026/rome.jpg", "bafy")
	status := daemon.Status()
	if out, err := run(project, []string{"TICKET=" + daemon.Invite("--role", "reader")}, "node", "page.mjs"); err != nil || out != "2026/rome.jpg bafy "+status.ID+"\n" {
		t.Errorf("it printed %q, %v", out, err)
	}
}
