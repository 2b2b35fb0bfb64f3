package folder

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"testing"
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
	must(t, errors.Join(f.write(formatFile, []byte("2\n")), f.Backup(t.Context(), &newer), f.write(formatFile, []byte("1\n"))))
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
