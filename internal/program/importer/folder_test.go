package importer

import (
	"encoding/json"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/program/routing"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeFiles(t *testing.T, root string, contents map[string]string) string {
	t.Helper()
	for name, content := range contents {
		path := filepath.Join(root, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o700))
		must(t, os.WriteFile(path, []byte(content), 0o600))
	}
	return root
}

func TestAFolderGivesItsRegularFiles(t *testing.T) {
	root := writeFiles(t, t.TempDir(), map[string]string{"a/b/c.txt": ""})
	if err := os.Symlink(root, filepath.Join(root, "loop")); err != nil {
		t.Skipf("no symbolic links here: %v", err)
	}
	want := []string{`p/a/b/c.txt={"size":0,"sha256":"` + emptyHash + `"}`}
	for _, path := range []string{root, filepath.Join(root, "loop")} {
		if got, err := readAll(FromFolder(path, Input{Prefix: "p/"})); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s gave %q, %v; want %q", path, got, err, want)
		}
	}
}

func TestWhatAFolderLeavesOut(t *testing.T) {
	root := writeFiles(t, filepath.Join(t.TempDir(), ".project"), map[string]string{".env": "", ".git/config": "", "a.log": "", "out/x": "", "src/.key": "", "src/b.log": "", "src/out/y": ""})
	for _, c := range []struct {
		hidden        bool
		exclude, want string
	}{
		{false, "", "a.log out/x src/b.log src/out/y"},
		{true, ".git", ".env a.log out/x src/.key src/b.log src/out/y"},
		{false, "*.log out/", ""},
		{false, "/out src/*.log", "a.log src/out/y"},
		{false, "**/out/** ./a.log", "src/b.log"},
	} {
		var notes string
		in := Input{Hidden: c.hidden, Note: func(note string) { notes += note }}
		for pattern := range strings.FieldsSeq(c.exclude) {
			must(t, in.Exclude.Add(pattern))
		}
		var names []string
		for r, err := range FromFolder(root, in) {
			must(t, err)
			names = append(names, r.Name)
		}
		if strings.Join(names, " ") != c.want || strings.Contains(notes, "dot folders: 3") == c.hidden {
			t.Errorf("%+v gave %q, and the notes %q", c, names, notes)
		}
	}
}

func TestAListLeavesOutWhatIsExcluded(t *testing.T) {
	var in Input
	must(t, in.Exclude.Add("out"))
	if got, err := readAll(FromReader(strings.NewReader("./out/x\n/a/out\n/\n../outer\n"), in)); err != nil || !slices.Equal(got, []string{"/=", "../outer="}) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestAnExclusionThatWouldMissFilesIsRefused(t *testing.T) {
	for _, pattern := range []string{"[^a]*", "key[_0-9].pem", "[[:upper:]]*"} {
		if new(Exclusions).Add(pattern) == nil {
			t.Errorf("%q was taken", pattern)
		}
	}
}

func TestASyncFollowsContentAndItsAnnouncements(t *testing.T) {
	for _, prefix := range []string{"", "p/", "ip"} {
		root := writeFiles(t, t.TempDir(), map[string]string{"a": "1", "copy": "1", "b": "2"})
		target := &mapTarget{values: map[string]string{}}
		run := func(prefix string, want Report, providers ...string) {
			t.Helper()
			source := FromFolder(root, Input{Prefix: prefix, CID: true})
			if got, err := Run(t.Context(), target, source, Options{Sync: true, Folder: true, Prefix: prefix, Providers: providers}); err != nil || got != want {
				t.Fatalf("under %q: %+v, %v; want %+v", prefix, got, err, want)
			}
		}
		run("other/", Report{Stored: 3, Announced: 2}, "C")
		maps.DeleteFunc(target.values, func(name, _ string) bool { return !isAnnouncement(name) })
		others := maps.Clone(target.values)

		run(prefix, Report{Stored: 3, Announced: 2}, "A", "B")
		run(prefix, Report{Unchanged: 3}, "A", "B")
		must(t, os.Remove(filepath.Join(root, "copy")))
		writeFiles(t, root, map[string]string{"b": "3"}) // of the same size
		run(prefix, Report{Stored: 1, Unchanged: 1, Withdrawn: 1, Announced: 1, Unannounced: 1}, "A", "B")
		for _, name := range []string{"a", "b"} {
			var file fileValue
			must(t, json.Unmarshal([]byte(target.values[prefix+name]), &file))
			if got := target.values[routing.ProvidersPrefix+file.CID+newAnnouncer(prefix, nil).suffix]; got != "A\nB" {
				t.Errorf("under %q, %s is announced at %q", prefix, name, got)
			}
		}
		run(prefix, Report{Unchanged: 2, Unannounced: 2})
		if maps.DeleteFunc(target.values, func(name, _ string) bool { return !isAnnouncement(name) }); !maps.Equal(target.values, others) {
			t.Errorf("under %q it left %v, want %v", prefix, target.values, others)
		}
	}
}

func TestCIDsAreKubos(t *testing.T) {
	testnet.Long(t)
	root, repo := t.TempDir(), t.TempDir()
	ipfs := func(args ...string) string {
		cmd := exec.Command(testnet.Tool(t, "ipfs"), append(args, "--offline")...)
		cmd.Env = append(os.Environ(), "IPFS_PATH="+repo, "IPFS_TELEMETRY=off")
		out, err := cmd.Output()
		must(t, err)
		return strings.TrimSpace(string(out))
	}
	ipfs("init", "--profile=test")
	const block = 256 << 10
	content := make([]byte, 175*block+5)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	sizes := []int{0, 5, block, block + 1, 3 * block, 174 * block, len(content)}
	for _, size := range sizes {
		must(t, os.WriteFile(filepath.Join(root, strconv.Itoa(size)), content[:size], 0o600))
	}
	compared := 0
	for r, err := range FromFolder(root, Input{CID: true}) {
		must(t, err)
		var file fileValue
		must(t, json.Unmarshal(r.Value, &file))
		if want := ipfs("add", "--only-hash", "--cid-version", "1", "--quieter", filepath.Join(root, r.Name)); file.CID != want || strconv.FormatInt(file.Size, 10) != r.Name {
			t.Errorf("%s bytes gave %s, want %s", r.Name, r.Value, want)
		}
		compared++
	}
	if compared != len(sizes) {
		t.Errorf("compared %d files", compared)
	}
}
