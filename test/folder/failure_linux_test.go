package folder

import (
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestDaemonExitsWhenItsLogFails(t *testing.T) {
	t.Parallel()
	for _, placement := range []string{"--owner", "--hybrid"} {
		t.Run(placement, func(t *testing.T) {
			t.Parallel()
			p := testnet.Daemon(t, placement)
			p.Must("put", "a")
			must(t, exec.Command(testnet.Tool(t, "prlimit"), "--fsize=4096", "--pid", strconv.Itoa(p.Process.PID())).Run())
			wantFailure(t, p.Run("put", "b", strings.Repeat("x", 8192)), "cannot go on", "file too large")
			exit := p.Process.Wait()
			wantFailure(t, exit, "file too large")
			_, message, _ := strings.Cut(exit.Stderr, "\nskipgraph: ") // before it is the log
			if n := strings.Count(message, "cannot go on"); n != 1 {
				t.Errorf("the cause is given %d times:\n%s", n, exit.Stderr)
			}

			p.Start().Must("put", "c")
			must(t, p.Lists([]string{"a", "c"}))
		})
	}
}
