package folder

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

const victimVariable = "SKIPGRAPH_TEST_VICTIM"

// TestKillLosesNothing runs itself in a child, which writes and acknowledges
// until it is killed.
func TestKillLosesNothing(t *testing.T) {
	if d := Dir(os.Getenv(victimVariable)); d != "" {
		f := open(t, d)
		n, err := count(t, f)
		must(t, err)
		for range 100_000 {
			fill(t, f, n, n+10)
			n += 10
			fmt.Println(n)
		}
		return
	}
	d, stored := newDir(t), 0
	for range 10 {
		cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), victimVariable+"="+string(d))
		victim := testnet.Start(t, cmd)
		victim.WaitOutput(fmt.Sprintln(stored + 10*(1+rand.N(50))))
		victim.Kill()
		lines := victim.Wait().Lines()
		acknowledged, err := strconv.Atoi(lines[len(lines)-1])
		must(t, err)

		f := open(t, d)
		if stored, err = count(t, f); stored < acknowledged || err != nil {
			t.Fatalf("%d records were acknowledged, and %d are there (%v)", acknowledged, stored, err)
		}
		must(t, f.Close())
	}
}
