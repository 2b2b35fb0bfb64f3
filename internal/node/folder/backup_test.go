package folder

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"testing"

	rows "github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/node/keyring"
)

// busyWriter writes to the store whenever the backup writes to it.
type busyWriter struct {
	bytes.Buffer
	meanwhile func()
}

func (w *busyWriter) Write(b []byte) (int, error) {
	if w.Len() > 100_000 { // the records have begun
		w.meanwhile()
		w.meanwhile = func() {}
	}
	return w.Buffer.Write(b)
}

func TestBackupIsOneMoment(t *testing.T) {
	const records = 10_000 // several chunks
	f := open(t, newDir(t))
	fill(t, f, 0, records)
	must(t, errors.Join(f.SaveSettings(photos), f.Remember(Memory{Ports: map[string]int{"any": 4001}})))
	backup := busyWriter{meanwhile: func() { fill(t, f, records, records+10) }}
	must(t, f.Backup(t.Context(), &backup))
	wantCount(t, f, records+10)

	d := newDir(t)
	must(t, d.Restore(t.Context(), &backup))
	restored := open(t, d)
	wantCount(t, restored, records)
	settings, err := d.Settings()
	must(t, err)
	memory, err := restored.Memory()
	must(t, err)
	if !restored.Key().Equals(f.Key()) || !reflect.DeepEqual(settings, photos) || memory.Ports["any"] != 4001 {
		t.Errorf("restored another identity, or %+v and %+v", settings, memory)
	}
}

func TestRestoreRefuses(t *testing.T) {
	f := open(t, newDir(t))
	fill(t, f, 0, 100)
	var sound, newer bytes.Buffer
	must(t, f.Backup(t.Context(), &sound))
	must(t, errors.Join(f.write(formatFile, []byte("3\n")), f.Backup(t.Context(), &newer), f.write(formatFile, []byte("2\n"))))
	altered := slices.Clone(sound.Bytes())
	altered[len(altered)/2] ^= 1

	d := newDir(t)
	wantError(t, d.Restore(t.Context(), &newer), ErrNewer)
	for _, bad := range [][]byte{nil, []byte("a shopping list"), altered, sound.Bytes()[:sound.Len()/2], sound.Bytes()[:sound.Len()-4]} {
		wantError(t, d.Restore(t.Context(), bytes.NewReader(bad)), ErrDamaged, "nothing was restored")
	}
	must(t, d.Restore(t.Context(), bytes.NewReader(sound.Bytes())))

	wantError(t, d.Restore(t.Context(), bytes.NewReader(sound.Bytes())), nil, "overwrites nothing")
	wantError(t, f.Restore(t.Context(), &sound), ErrLocked)
	wantCount(t, open(t, d), 100)
}

func TestRestoreBringsBackTheKeyringAndReplacesNone(t *testing.T) {
	f, ring := open(t, newDir(t)), keyring.Keyring{Keys: map[string]string{"alice": "her key"}}
	var backup bytes.Buffer
	must(t, errors.Join(f.SaveKeyring(ring), f.Backup(t.Context(), &backup)))

	d := newDir(t)
	must(t, d.Restore(t.Context(), bytes.NewReader(backup.Bytes())))
	if got, err := d.Keyring(); err != nil || !reflect.DeepEqual(got, ring) {
		t.Errorf("restored %+v (%v)", got, err)
	}

	hasKeys := newDir(t)
	must(t, errors.Join(hasKeys.prepare(), hasKeys.write(keyringFile, []byte("{}"))))
	wantError(t, hasKeys.Restore(t.Context(), &backup), nil, "overwrites nothing")
}

func TestARestoredStoreHasNoIdentity(t *testing.T) {
	f := open(t, newDir(t))
	original, err := rows.Open(t.Context(), f.Datastore(), "photos")
	must(t, err)
	must(t, errors.Join(original.SetMeta(t.Context(), rows.IdentityMeta, []byte("7")), original.SetMeta(t.Context(), "peers", []byte("many"))))
	var backup bytes.Buffer
	d := newDir(t)
	must(t, errors.Join(f.Backup(t.Context(), &backup), d.Restore(t.Context(), &backup)))

	restored, err := rows.Open(t.Context(), open(t, d).Datastore(), "photos")
	must(t, err)
	for name, want := range map[string]string{rows.IdentityMeta: "", "peers": "many"} {
		if got, err := restored.Meta(t.Context(), name); err != nil || string(got) != want {
			t.Errorf("%s is %q (%v), want %q", name, got, err, want)
		}
	}
}

func TestFormat1IsMarkedOnlyWhenItIsWritten(t *testing.T) {
	wantFormat := func(d Dir, want int) {
		t.Helper()
		if got, err := formatOf(d); err != nil || got != want {
			t.Errorf("the format is %d (%v), want %d", got, err, want)
		}
	}
	old, restored := newDir(t), newDir(t)
	f := open(t, old)
	fill(t, f, 0, 100)
	must(t, errors.Join(f.Close(), old.write(formatFile, []byte("1\n"))))

	var backup bytes.Buffer
	must(t, old.Backup(t.Context(), &backup))
	_, err := old.Identity()
	must(t, err)
	wantFormat(old, 1)

	must(t, errors.Join(restored.prepare(), restored.write(formatFile, []byte("1\n")), restored.Restore(t.Context(), &backup)))
	wantFormat(restored, 2)
	wantCount(t, open(t, restored), 100)
	wantCount(t, open(t, old), 100)
	wantFormat(old, 2)
}
