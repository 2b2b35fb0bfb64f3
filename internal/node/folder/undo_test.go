package folder

import (
	"os"
	"path/filepath"
	"testing"
)

func TestUndoRemovesOnlyWhatAFirstStartMade(t *testing.T) {
	nothing := func(Dir) error { return nil }
	for name, test := range map[string]struct {
		before, during func(Dir) error
		stays, goes    string
	}{
		"no folder":     {nothing, nothing, "..", "."},
		"settings":      {func(d Dir) error { return writeByHand(d, settingsFile) }, nothing, settingsFile, keyFile},
		"another file":  {nothing, func(d Dir) error { return writeByHand(d, "notes") }, "notes", storeDir},
		"an identity":   {func(d Dir) error { _, err := d.Identity(); return err }, nothing, keyFile, ""},
		"keys since":    {nothing, func(d Dir) error { return writeByHand(d, keyringFile) }, keyFile, ""},
		"a network too": {nothing, func(d Dir) error { return writeJSON(d, memoryFile, Memory{Joined: Joined{Network: "photos"}}) }, storeDir, ""},
	} {
		t.Run(name, func(t *testing.T) {
			d := Dir(filepath.Join(t.TempDir(), "data"))
			must(t, test.before(d))
			undo := Undoer(d)
			f, err := d.Open()
			must(t, err)
			must(t, test.during(d))
			must(t, f.Close())
			must(t, undo())
			if !d.has(test.stays) {
				t.Errorf("%q has gone", test.stays)
			}
			if test.goes != "" && d.has(test.goes) {
				t.Errorf("%q is left", test.goes)
			}
		})
	}
}

func writeByHand(d Dir, name string) error {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return err
	}
	return os.WriteFile(d.path(name), []byte("{}"), 0o600)
}
