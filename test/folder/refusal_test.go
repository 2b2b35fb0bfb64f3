package folder

import (
	"maps"
	"os"
	"path/filepath"
	"testing"
)

// contents returns the files that match, by path.
func contents(t *testing.T, patterns ...string) map[string]string {
	files := map[string]string{}
	for _, pattern := range patterns {
		paths, err := filepath.Glob(pattern)
		must(t, err)
		for _, path := range paths {
			if content, err := os.ReadFile(path); err == nil { // not a folder
				files[path] = string(content)
			}
		}
	}
	if len(files) == 0 {
		t.Fatalf("no file matches %q", patterns)
	}
	return files
}

func TestANewerFolderIsRefusedAndLeftAlone(t *testing.T) {
	t.Parallel()
	p := fixture(t, "owner")
	must(t, os.WriteFile(filepath.Join(p.Dir, "format"), []byte("1000\n"), 0o600))
	everything := []string{filepath.Join(p.Dir, "*"), filepath.Join(p.Dir, "*", "*")}
	before := contents(t, everything...)
	wantFailure(t, p.Launch().Process.Wait(), "newer release", "upgrade")
	wantFailure(t, p.Launch("--network", "music").Process.Wait(), "newer release", "upgrade")
	for _, command := range [][]string{{"init"}, {"put", "a"}, {"backup", "-"}} {
		wantFailure(t, p.Run(command...), "newer release", "upgrade")
	}
	if !maps.Equal(before, contents(t, everything...)) {
		t.Error("the folder changed")
	}
}

func TestADamagedStoreIsRefusedUntilMended(t *testing.T) {
	t.Parallel()
	for _, files := range []string{"*.sst", "*.log", "MANIFEST-*"} {
		t.Run(files, func(t *testing.T) {
			t.Parallel()
			p := fixture(t, "owner")
			sound := contents(t, filepath.Join(p.Dir, "store", files))
			for path, content := range sound {
				damaged := []byte(content)
				damaged[len(damaged)/4] ^= 0xff
				must(t, os.WriteFile(path, damaged, 0o600))
			}
			// A refusal must not make way for the damage to pass at the second try.
			for range 2 {
				wantFailure(t, p.Launch().Process.Wait(), "damaged", "backup")
			}
			backup := filepath.Join(t.TempDir(), "backup")
			wantFailure(t, p.Run("backup", backup), "damaged")
			if _, err := os.Stat(backup); err == nil {
				t.Error("a backup was left of a damaged store")
			}

			for path, content := range sound {
				must(t, os.WriteFile(path, []byte(content), 0o600))
			}
			resumes(t, p, fixtures["owner"])
		})
	}
}
