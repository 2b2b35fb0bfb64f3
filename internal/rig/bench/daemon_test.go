package bench

import (
	"bufio"
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

const importPrefix = "mirror/"

// daemonSection runs the program itself: two daemons, with their data on disk.
func daemonSection(t *testing.T, r *report) {
	names := realNames(t, 10**nameCount)
	figures := r.table("One daemon imports %s names to disk, and another lists them", count(len(names)))
	eachSystem(t, placements, func(ctx context.Context, t *testing.T, s system) {
		peers := testnet.Cluster(t, 2, s.daemonFlags...)
		writer, reader := peers[0], peers[1]
		input := filepath.Join(t.TempDir(), "names.tsv")
		must(t, os.WriteFile(input, tableOf(names), 0o600))
		writer.Must("put", "early", "bird")
		api := endpointOf(reader)

		imported := compareLatencies(ctx, t, figures, s.title, func(ctx context.Context) error { return getOverHTTP(ctx, api, "early", "bird") }, func() error {
			return runUntil(ctx, writer, io.Discard, "import", input, "--prefix", importPrefix)
		})
		figures.set("Import", s.title, atMost(imported.Seconds(), 120, " s"))
		figures.set("Peak memory of the importing daemon, MB", s.title, figure(megabytes(t, writer, "VmHWM")))

		forgetPeakMemory(t, reader)
		before := megabytes(t, reader, "VmRSS")
		first, all := listAll(ctx, t, reader, names)
		figures.set("First name listed, ms", s.title, figure(1000*first.Seconds()))
		figures.set("All listed, s", s.title, figure(all.Seconds()))
		figures.set("Memory added to the listing daemon", s.title, atMost(megabytes(t, reader, "VmHWM")-before, 100, " MB"))

		writer.Process.Kill()
		began, last := time.Now(), names[len(names)-1]
		writer.Launch()
		await(t, "the last name to be readable", func() bool { return getOverHTTP(ctx, api, importPrefix+last, textOf(last)) == nil })
		figures.set("The last name is readable after a kill", s.title, atMost(time.Since(began).Seconds(), 30, " s"))
		writer.WaitStatus(func(s testnet.Status) bool { return s.Ready })
		figures.set("All are linked again", s.title, atMost(time.Since(began).Seconds(), 30, " s"))
		listAll(ctx, t, reader, names)
	})
}

// textOf is a value that a table can hold.
func textOf(name string) string { return hex.EncodeToString(valueOf(name)[:valueSize/2]) }

func tableOf(names []string) []byte {
	text := []byte("name\tvalue\n")
	for _, name := range names {
		text = fmt.Appendf(text, "%s\t%s\n", name, textOf(name))
	}
	return text
}

// runUntil runs a command for as long as ctx allows, which may be longer than
// testnet would.
func runUntil(ctx context.Context, p *testnet.Peer, stdout io.Writer, args ...string) error {
	cmd := p.Command(args...)
	cmd.Stdout = stdout
	return runCommand(ctx, cmd)
}

func runCommand(ctx context.Context, cmd *exec.Cmd) error {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	if err := cmd.Start(); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Kill() })()
	if err := cmd.Wait(); err != nil {
		return fmt.Errorf("skipgraph %s: %w: %s", cmd.Args[1], err, &stderr)
	}
	return nil
}

// cacheDirectories has each daemon count the names, which under buckets shows it the
// whole directory and moves no records. It returns the last count.
func cacheDirectories(ctx context.Context, t *testing.T, peers ...*testnet.Peer) (names int) {
	for _, p := range peers {
		var out bytes.Buffer
		err := runUntil(ctx, p, &out, "list", "--count", "--timeout", "10m")
		must(t, err)
		names, err = strconv.Atoi(strings.TrimSpace(out.String()))
		must(t, err)
	}
	return names
}

// listAll checks a whole listing, and returns when its first and last lines came.
func listAll(ctx context.Context, t *testing.T, p *testnet.Peer, names []string, flags ...string) (first, all time.Duration) {
	out, in := io.Pipe()
	defer func() { must(t, out.Close()) }()
	began := time.Now()
	go func() { in.CloseWithError(runUntil(ctx, p, in, append([]string{"list", importPrefix}, flags...)...)) }()
	lines, listed := bufio.NewScanner(out), 0
	for ; lines.Scan(); listed++ {
		if listed == 0 {
			first = time.Since(began)
		}
		if listed == len(names) || lines.Text() != importPrefix+names[listed]+"\t"+textOf(names[listed]) {
			t.Fatalf("line %d is %q", listed, lines.Text())
		}
	}
	if lines.Err() != nil || listed != len(names) {
		t.Fatalf("listed %d of %d names: %v", listed, len(names), lines.Err())
	}
	return first, time.Since(began)
}

// forgetPeakMemory resets VmHWM, which hosting the import may have raised.
func forgetPeakMemory(t *testing.T, p *testnet.Peer) {
	must(t, os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", p.Process.PID()), []byte("5"), 0))
}

// megabytes reads a field of a daemon's memory from Linux's /proc.
func megabytes(t *testing.T, p *testnet.Peer, field string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.PID()))
	if err != nil {
		t.Skipf("this section needs Linux: %v", err)
	}
	_, rest, _ := strings.Cut(string(status), field+":")
	var kibibytes float64
	_, err = fmt.Sscan(rest, &kibibytes)
	must(t, err)
	return kibibytes * 1024 / 1e6
}
