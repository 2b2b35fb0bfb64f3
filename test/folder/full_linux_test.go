package folder

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func underBothPlacements(t *testing.T, test func(t *testing.T, p *testnet.Peer, disk string)) {
	t.Parallel()
	for name, flags := range map[string][]string{"owner": {"--owner"}, "hybrid": {"--hybrid"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			disk, p := testnet.SmallDisk(t), testnet.NewPeer(t)
			p.Dir = filepath.Join(disk, "data")
			test(t, p.Start(flags...), disk)
		})
	}
}

// noise returns lines to import, with half a MiB of values that do not compress.
func noise(prefix string) (lines string) {
	value := make([]byte, 16<<10)
	for i := range 32 {
		rand.Read(value)
		lines += fmt.Sprintf(`{"name":"%s/%d","value_base64":"%s"}`+"\n", prefix, i, base64.StdEncoding.EncodeToString(value))
	}
	return lines
}

func TestRecordsFillTheDisk(t *testing.T) {
	underBothPlacements(t, func(t *testing.T, p *testnet.Peer, _ string) {
		store := func(prefix string) testnet.Result { return p.Pipe(noise(prefix), "import", "--format", "jsonl", "-") }
		var last testnet.Result
		imports := 0
		for ; last.Code == 0 && imports < 100; imports++ {
			last = store(fmt.Sprintf("old/%d", imports))
		}
		wantFailure(t, last, "disk is full", "free some space")
		names := p.Must("list", "--names-only").Lines()
		if acknowledged := 32 * (imports - 1); len(names) < acknowledged {
			t.Fatalf("%d records were acknowledged, and %d are listed", acknowledged, len(names))
		}

		p.Process.Stop()
		p.Start()
		if count := len(p.Must("list", "--names-only").Lines()); count < len(names) {
			t.Fatalf("%d of %d records are left after a restart", count, len(names))
		}
		testnet.Eventually(t, testnet.Patience, func() error { return p.Run("delete", "--prefix", "old/").Err() })
		testnet.Eventually(t, testnet.Patience, func() error { return store("new").Err() })
	})
}

func TestAnotherProgramFillsTheDisk(t *testing.T) {
	underBothPlacements(t, func(t *testing.T, p *testnet.Peer, disk string) {
		p.Must("put", "a")
		contact := p.Contact()
		hog := filepath.Join(disk, "hog")
		if err := os.WriteFile(hog, make([]byte, testnet.SmallDiskSize), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("filling the disk: %v", err)
		}
		wantFailure(t, p.Run("put", "b"), "disk is full", "free some space")
		wantFailure(t, p.Run("invite"), "disk is full", "free some space")
		// A joiner can read, but is not ready until the full disk can store the vote that gives it a replica.
		joiner := testnet.NewPeer(t).Launch("--join", contact)
		joiner.WaitStatus(func(s testnet.Status) bool { return s.Members == 2 })
		must(t, joiner.Lists([]string{"a"}))
		p.Must("backup", filepath.Join(t.TempDir(), "backup"))
		p.Process.Kill()
		wantFailure(t, p.Launch().Process.Wait(), "disk is full", "free some space")

		must(t, os.Remove(hog))
		p.Start().Must("put", "c")
		must(t, p.Lists([]string{"a", "c"}))
	})
}
