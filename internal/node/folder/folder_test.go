package folder

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dstest "github.com/ipfs/go-datastore/test"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newDir(t testing.TB) Dir { return Dir(filepath.Join(t.TempDir(), "data")) }

func open(t testing.TB, d Dir) *Folder {
	t.Helper()
	f, err := d.Open()
	must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func keyOf(i int) datastore.Key { return datastore.RawKey(fmt.Sprintf("/r/%08d", i)) }

// valueOf gives 256 bytes that do not compress.
func valueOf(i int) (value []byte) {
	for part := range 8 {
		sum := sha256.Sum256(fmt.Append(nil, i, part))
		value = append(value, sum[:]...)
	}
	return value
}

func fill(t testing.TB, f *Folder, from, to int) {
	t.Helper()
	for i := from; i < to; i++ {
		must(t, f.store.Put(t.Context(), keyOf(i), valueOf(i)))
	}
	must(t, f.store.Sync(t.Context(), datastore.Key{}))
}

// count checks that the store holds an unbroken run of fill's records.
func count(t testing.TB, f *Folder) (n int, err error) {
	t.Helper()
	for entry, err := range datastore.QueryIter(t.Context(), f.store, query.Query{Prefix: "/r"}) {
		if err != nil {
			return n, err
		}
		if entry.Key != keyOf(n).String() || !bytes.Equal(entry.Value, valueOf(n)) {
			t.Fatalf("record %d is %s with a wrong key or value", n, entry.Key)
		}
		n++
	}
	return n, nil
}

func wantCount(t testing.TB, f *Folder, want int) {
	t.Helper()
	if n, err := count(t, f); n != want || err != nil {
		t.Fatalf("the store holds %d records (%v), want %d", n, err, want)
	}
}

func wantError(t testing.TB, err, cause error, phrases ...string) {
	t.Helper()
	if err == nil || cause != nil && !errors.Is(err, cause) {
		t.Fatalf("got the error %v, want %v", err, cause)
	}
	for _, phrase := range phrases {
		if !strings.Contains(err.Error(), phrase) {
			t.Errorf("no %q in the error: %v", phrase, err)
		}
	}
}

// snapshot returns every file's checksum.
func snapshot(t testing.TB, d Dir) map[string]string {
	t.Helper()
	sums := map[string]string{}
	must(t, filepath.WalkDir(string(d), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			sums[path], err = checksum(path)
		}
		return err
	}))
	return sums
}

func TestIsADatastore(t *testing.T) {
	ds := open(t, newDir(t)).Datastore()
	dstest.SubtestBasicPutGet(t, ds)
	dstest.SubtestNotFounds(t, ds)
	dstest.SubtestPrefix(t, ds)
	dstest.SubtestOrder(t, open(t, newDir(t)).Datastore())
	dstest.SubtestLimit(t, open(t, newDir(t)).Datastore())
	dstest.RunBatchPutAndDeleteTest(t, open(t, newDir(t)).Datastore())
}

var photos = Settings{"network": []byte(`"photos"`), "hybrid": []byte("true")}

func TestReopeningKeepsEverything(t *testing.T) {
	d := newDir(t)
	key, err := d.Identity()
	must(t, err)
	memory := Memory{Ports: map[string]int{"any": 4001}, Joined: Joined{Network: "photos", Replicas: 3}}
	f := open(t, d)
	fill(t, f, 0, 100)
	must(t, errors.Join(f.SaveSettings(photos), f.Remember(memory), f.Close()))
	_, err = f.store.Get(t.Context(), keyOf(0))
	wantError(t, err, errClosed)

	f = open(t, d)
	wantCount(t, f, 100)
	if !f.Key().Equals(key) {
		t.Error("the identity changed")
	}
	if got, err := d.Settings(); err != nil || !reflect.DeepEqual(got, photos) {
		t.Errorf("settings: %+v, %v", got, err)
	}
	if got, err := f.Memory(); err != nil || !reflect.DeepEqual(got, memory) {
		t.Errorf("memory: %+v, %v", got, err)
	}
}

func TestSecretsArePrivate(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("no file modes")
	}
	d := newDir(t)
	_, err := d.Identity()
	must(t, errors.Join(err, os.Chmod(d.path(keyFile), 0o644))) // as a careless copy would
	_, err = open(t, d).Token()
	must(t, err)
	for _, name := range []string{".", keyFile, tokenFile} {
		info, err := os.Stat(d.path(name))
		must(t, err)
		if info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has the mode %v", name, info.Mode())
		}
	}
}

func TestOneDaemonAFolder(t *testing.T) {
	d := newDir(t)
	_, err := d.Daemon()
	wantError(t, err, ErrNoDaemon, string(d), "skipgraph daemon")

	f := open(t, d)
	_, err = d.Open()
	wantError(t, err, ErrLocked, string(d), "--dir")
	_, err = d.Daemon()
	wantError(t, err, ErrNoDaemon, "starting")

	token, err := f.Token()
	must(t, errors.Join(err, f.PublishAPI("http://127.0.0.1:1")))
	if got, err := d.Daemon(); err != nil || got != (Endpoint{"http://127.0.0.1:1", token}) {
		t.Errorf("the daemon is at %+v, %v", got, err)
	}

	// A killed daemon leaves its address behind, and the token must not go there.
	must(t, errors.Join(f.Close(), d.PublishAPI("http://127.0.0.1:1")))
	_, err = d.Daemon()
	wantError(t, err, ErrNoDaemon)
}

func TestTheKeyAloneMakesAFolder(t *testing.T) {
	old, d := open(t, newDir(t)), Dir(t.TempDir())
	key, err := os.ReadFile(old.path(keyFile))
	must(t, errors.Join(err, os.WriteFile(d.path(keyFile), key, 0o600)))
	if !open(t, d).Key().Equals(old.Key()) {
		t.Error("the identity changed")
	}
}

func TestNewerFolderIsLeftAlone(t *testing.T) {
	d := newDir(t)
	must(t, errors.Join(open(t, d).Close(), d.write(formatFile, []byte("3\n"))))
	before := snapshot(t, d)
	_, err := d.Open()
	wantError(t, err, ErrNewer, "format 3", "upgrade")
	_, err = d.Identity()
	wantError(t, err, ErrNewer)
	_, err = d.Settings()
	wantError(t, err, ErrNewer)
	if !maps.Equal(before, snapshot(t, d)) {
		t.Error("the folder changed")
	}
}

func TestDamageIsReportedAndDestroysNothing(t *testing.T) {
	overwrite := func(path string) error {
		content, err := os.ReadFile(path)
		if len(content) > 0 {
			content[len(content)/2] ^= 0xff
		}
		return errors.Join(err, os.WriteFile(path, content, 0o600))
	}
	truncate := func(path string) error { return os.Truncate(path, 20) }
	for _, c := range []struct {
		files, how string
		damage     func(string) error
	}{
		{"store/*.sst", "overwritten", overwrite},
		{"store/*.sst", "removed", os.Remove},
		{"store/*.log", "overwritten", overwrite},
		{"store/*.log", "truncated", truncate},
		{"store/*.log", "removed", os.Remove},
		{"store/MANIFEST-*", "overwritten", overwrite},
		{"store/MANIFEST-*", "truncated", truncate},
		{"store/marker.manifest.*", "removed", os.Remove},
		{keyFile, "truncated", truncate},
		{keyFile, "removed", os.Remove},
		{formatFile, "overwritten", overwrite},
	} {
		t.Run(c.files+" "+c.how, func(t *testing.T) {
			d := newDir(t)
			f := open(t, d)
			fill(t, f, 0, 500)
			must(t, f.store.db.Flush())
			fill(t, f, 500, 600)
			must(t, f.Close())
			paths, err := filepath.Glob(d.path(c.files))
			must(t, err)
			for _, path := range paths {
				must(t, c.damage(path))
			}
			before := snapshot(t, d)

			if f, err = d.Open(); err == nil {
				_, err = count(t, f)
				must(t, f.Close())
			}
			wantError(t, err, ErrDamaged, string(d))
			after := snapshot(t, d)
			for path, sum := range before {
				if slices.Contains([]string{".sst", ".key"}, filepath.Ext(path)) && after[path] != sum {
					t.Errorf("%s was changed or removed", path)
				}
			}
		})
	}
}
