package daemon_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestCommandsInPipes(t *testing.T) {
	t.Parallel()
	p := testnet.Daemon(t)
	expect(t, p.Pipe("v\n", "put", "pics-2019/dog.jpg"), 0, "`skipgraph put pics-2019/dog.jpg -`")
	if said := testnet.Start(t, p.Command("put", "quiet")).Wait().Stderr; said != "" {
		t.Errorf("with no input, put said %q", said)
	}
	expect(t, p.Pipe("SKU,Price\na,1\n", "import", "-", "--sync"), 1, "--format")
	expect(t, p.Run("import", ".", "--sync", "--prefix", "pics"), 1, "--prefix pics/")
	must(t, p.Lists([]string{"pics-2019/dog.jpg", "quiet"}))

	put := p.Command("put", "k", "-")
	stdin, err := put.StdinPipe()
	must(t, err)
	waiting := testnet.Start(t, put)
	awaitRead(t, stdin)
	waiting.Signal(syscall.SIGINT)
	expect(t, waiting.Wait(), 1, "interrupted")

	watch := p.Command("watch", "--initial", "--timeout", "30s")
	stdout, err := watch.StdoutPipe()
	must(t, err)
	must(t, watch.Start())
	for lines := bufio.NewScanner(stdout); lines.Scan() && lines.Text() != "synced"; {
	}
	began := time.Now()
	must(t, errors.Join(stdout.Close(), watch.Wait()))
	if took := time.Since(began); took > 15*time.Second {
		t.Errorf("the watch outlived its reader by %v", took)
	}
}

// awaitRead writes a byte to a pipe, and waits until it has been read.
func awaitRead(t *testing.T, pipe io.Writer) {
	t.Helper()
	_, err := io.WriteString(pipe, "v")
	must(t, err)
	testnet.Eventually(t, testnet.Patience, func() error {
		if unread, err := unix.IoctlGetInt(int(pipe.(*os.File).Fd()), unix.TIOCINQ); unread > 0 || err != nil {
			return fmt.Errorf("%d bytes are unread: %w", unread, err)
		}
		return nil
	})
}
