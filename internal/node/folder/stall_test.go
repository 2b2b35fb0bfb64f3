package folder

import (
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	logging "github.com/ipfs/go-log/v2"
)

func TestAStalledDiskIsLoggedOnce(t *testing.T) {
	pipe, logged := logging.NewPipeReader(), make(chan []byte)
	go func() {
		text, _ := io.ReadAll(pipe)
		logged <- text
	}()
	synctest.Test(t, func(t *testing.T) {
		var stall atomic.Bool
		f := openOn(t, newDir(t), errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
			if op.Kind == errorfs.OpFileWrite && strings.HasSuffix(op.Path, ".log") && stall.Swap(false) {
				time.Sleep(30 * time.Second)
			}
			return nil
		})))
		stall.Store(true)
		fill(t, f, 0, 1)
	})
	must(t, pipe.Close())
	if text := string(<-logged); strings.Count(text, "the disk is stalled") != 1 {
		t.Errorf("the log is %q", text)
	}
}
