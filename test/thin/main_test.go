// Package thin_test runs the package in js/ against real daemons: in Node, and in Chromium.
package thin_test

import (
	"fmt"
	"os"
	"os/exec"
	"sync"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

const packageDir = "../../js"

func TestMain(m *testing.M) { testnet.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(dir string, env []string, name string, args ...string) (string, error) {
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s %q: %w\n%s", name, args, err, out)
	}
	return string(out), err
}

var build = sync.OnceValue(func() (err error) {
	if _, missing := os.Stat(packageDir + "/node_modules"); missing != nil {
		_, err = run(packageDir, nil, "npm", "ci", "--ignore-scripts")
	}
	for _, script := range []string{"build", "bundle"} {
		if err == nil {
			_, err = run(packageDir, nil, "npm", "run", script)
		}
	}
	return err
})

// needPackage skips a short run, and otherwise builds the package and the guest book.
func needPackage(t *testing.T) {
	testnet.Long(t)
	testnet.Tool(t, "npm")
	must(t, build())
}
