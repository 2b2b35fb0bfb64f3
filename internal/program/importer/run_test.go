package importer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/fstest"
	"testing/synctest"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

var errFull = errors.New("disk full")

// mapTarget is a peer's own records.
type mapTarget struct {
	values   map[string]string
	expires  time.Time // of them all
	written  int
	capacity int // 0: no bound
}

func (m *mapTarget) PutMany(_ context.Context, records []row.Row) error {
	if m.capacity > 0 && len(m.values)+len(records) > m.capacity {
		return errFull
	}
	for _, r := range records {
		m.values[r.Name] = string(r.Value)
	}
	m.written += len(records)
	return nil
}

func (m *mapTarget) DeleteMany(_ context.Context, names []string) (int, error) {
	for _, name := range names {
		delete(m.values, name)
	}
	return len(names), nil
}

func (m *mapTarget) Published(_ context.Context, prefix string) iter.Seq2[row.Row, error] {
	return func(yield func(row.Row, error) bool) {
		for name, value := range m.values {
			if strings.HasPrefix(name, prefix) && !yield(row.Row{Name: name, Value: []byte(value), Expires: m.expires}, nil) {
				return
			}
		}
	}
}

func table(rows string) Source {
	return FromReader(strings.NewReader("name,value\n"+rows), Input{Format: CSV, Prefix: "p/"})
}

func published() map[string]string {
	return map[string]string{"p/same": "1", "p/changed": "1", "p/stale": "1", "elsewhere": "1"}
}

func TestSyncWritesOnlyDifferences(t *testing.T) {
	const rows = "same,1\nchanged,2\nnew,0\nnew,3\n"
	target, opts := &mapTarget{values: published()}, Options{Sync: true, Prefix: "p/"}
	wantReport := Report{Stored: 2, Unchanged: 1, Withdrawn: 1, Replaced: 1, FirstReplaced: "p/new"}

	var shown []string
	dry := opts
	dry.DryRun = func(r row.Row, withdraw bool) { shown = append(shown, fmt.Sprint(r.Name, " ", withdraw)) }
	report, err := Run(t.Context(), target, table(rows), dry)
	if want := []string{"p/changed false", "p/new false", "p/new false", "p/stale true"}; err != nil || report != wantReport || !slices.Equal(shown, want) {
		t.Errorf("the dry run showed %q, %+v, %v", shown, report, err)
	}
	if !maps.Equal(target.values, published()) {
		t.Fatalf("the dry run left %v", target.values)
	}

	report, err = Run(t.Context(), target, table(rows), opts)
	want := map[string]string{"p/same": "1", "p/changed": "2", "p/new": "3", "elsewhere": "1"}
	if err != nil || report != wantReport || !maps.Equal(target.values, want) || target.written != 2 {
		t.Errorf("left %v after %d writes; %+v, %v", target.values, target.written, report, err)
	}
}

func TestSyncWithdrawsNothingAfterEmptyOrFaultyInput(t *testing.T) {
	for rows, fault := range map[string]string{"": "empty", ",\n": "empty", "same,1\n\"open\n": "line 3"} {
		target := &mapTarget{values: published()}
		_, err := Run(t.Context(), target, table(rows), Options{Sync: true, Prefix: "p/"})
		if err == nil || !strings.Contains(err.Error(), fault) || !maps.Equal(target.values, published()) {
			t.Errorf("%q gave %v, and left %v", rows, err, target.values)
		}
	}
}

func TestTheReportSaysWhatWasStoredBeforeAStop(t *testing.T) {
	var rows strings.Builder
	for i := range batchRecords + 10 {
		fmt.Fprintf(&rows, "%d,x\n", i)
	}
	synctest.Test(t, func(t *testing.T) {
		target := &mapTarget{values: map[string]string{}, capacity: firstBatchRecords}
		report, err := Run(t.Context(), target, table(rows.String()), Options{})
		if !errors.Is(err, errFull) || report.Stored != firstBatchRecords || len(target.values) != report.Stored {
			t.Errorf("a full target: %+v, %v, with %d stored", report, err, len(target.values))
		}
		target.capacity = 0
		report, err = Run(t.Context(), target, table(rows.String()+",no name\nlater,x\n"), Options{})
		if _, ok := errors.AsType[*LineError](err); !ok || report.Stored != batchRecords+10 || len(target.values) != report.Stored {
			t.Errorf("a faulty line: %+v, %v, with %d stored", report, err, len(target.values))
		}
	})
}

func TestExpiredRecordsAreLeftOut(t *testing.T) {
	target := &mapTarget{values: map[string]string{}}
	const text = `{"name":"old","expires":"2001-01-01T00:00:00Z"}` + "\n" + `{"name":"new","expires":"2201-01-01T00:00:00Z"}`
	report, err := Run(t.Context(), target, FromReader(strings.NewReader(text), Input{}), Options{})
	if err != nil || report != (Report{Stored: 1, Expired: 1}) || !maps.Equal(target.values, map[string]string{"new": ""}) {
		t.Errorf("left %v; %+v, %v", target.values, report, err)
	}
}

func TestASlowPipeIsPublishedAsItComes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		defer func() { _ = w.Close() }()
		go fmt.Fprintln(w, "first")
		ctx, cancel := context.WithCancel(t.Context())
		report, err := Run(ctx, &mapTarget{values: map[string]string{}}, FromReader(r, Input{}), Options{Progress: func(Report) { cancel() }})
		if !errors.Is(err, context.Canceled) || report.Stored != 1 {
			t.Errorf("with the pipe still open: %+v, %v", report, err)
		}
	})
}

func TestAHeaderThatComesLateStopsAnImport(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		go fmt.Fprintln(w, "Stock in March")
		rest := sync.OnceFunc(func() {
			fmt.Fprintln(w, "name,value\nsame,1")
			_ = w.Close()
		})
		report, err := Run(t.Context(), &mapTarget{values: published()}, FromReader(r, Input{}), Options{Progress: func(Report) { rest() }})
		if err == nil || !strings.Contains(err.Error(), "line 2: a table's header") || report.Stored != 1 {
			t.Errorf("%+v, %v", report, err)
		}
	})
}

func TestASyncLetsNoRecordExpireEarly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // whose clock begins at 2000-01-01T00:00:00Z
		for fields, want := range map[string]Report{
			`"value":""`:                           {Stored: 1},
			`"ttl":"4s"`:                           {Stored: 1},
			`"expires":"2000-01-01T00:00:06Z"`:     {Stored: 1},
			`"expires":"2000-01-01T00:00:04Z"`:     {Unchanged: 1},
			`"expires":"2000-01-01 00:00:04Z"`:     {Unchanged: 1},
			`"expires":"2000-01-01t00:00:04z"`:     {Unchanged: 1},
			`"expires":"2000-01-01 02:00:04+02"`:   {Unchanged: 1},
			`"expires":"2000-01-01T01:30:04+0130"`: {Unchanged: 1},
		} {
			target := &mapTarget{values: map[string]string{"a": ""}, expires: time.Now().Add(4 * time.Second)}
			source := FromReader(strings.NewReader(`{"name":"a",`+fields+"}"), Input{})
			if report, err := Run(t.Context(), target, source, Options{Sync: true, TTL: 5 * time.Second}); err != nil || report != want {
				t.Errorf("%s: %+v, %v; want %+v", fields, report, err, want)
			}
		}
	})
}

func TestAFoldersSyncSparesWhatItDidNotWrite(t *testing.T) {
	root := t.TempDir()
	if err := os.CopyFS(root, fstest.MapFS{"cat.jpg": {}, "sub/new.jpg": {}}); err != nil {
		t.Fatal(err)
	}
	const file = `{"size":0}`
	for _, c := range []struct {
		prefix    string
		published map[string]string
		stops     bool
	}{
		{"pics", map[string]string{"pics-2019/dog.jpg": file, "picscat.jpg": file}, true},
		{"pics", map[string]string{"pics-2019-dog.jpg": file, "picscat.jpg": file}, true},
		{"(2019)", map[string]string{"(2019)-old/x": file, "(2019)cat.jpg": file}, true},
		{"host:", map[string]string{"host:gone/x": file}, false},
		{"pics", map[string]string{"picsgone.jpg": file, "picscat.jpg": file}, false},
		{"pics", map[string]string{"pics/cat.jpg": file}, true},
		{"pics", map[string]string{"pics.zip": file}, true},
		{"pics", map[string]string{"pics-owner": "alice", "picscat.jpg": file}, true},
		{"pics", map[string]string{"picssub/gone.jpg": file, "picscat.jpg": file}, false},
		{"pics/", map[string]string{"pics/2019/dog.jpg": "x"}, false},
	} {
		target := &mapTarget{values: maps.Clone(c.published)}
		report, err := Run(t.Context(), target, FromFolder(root, Input{Prefix: c.prefix}), Options{Sync: true, Folder: true, Prefix: c.prefix})
		stopped := err != nil && strings.Contains(err.Error(), "--prefix "+c.prefix+"/") && maps.Equal(target.values, c.published)
		if stopped != c.stops || !c.stops && report.Withdrawn != 1 {
			t.Errorf("%s beside %v: %+v, %v", c.prefix, c.published, report, err)
		}
	}
}

func TestBatchesFitThePaceOfTheNetwork(t *testing.T) {
	type pace struct{ perRecord, perBatch, timeout time.Duration }
	for pace, want := range map[pace][]int{
		{time.Microsecond, 0, 20 * time.Second}:          {512, 2048, 8192, 8192},
		{5 * time.Millisecond, 0, 20 * time.Second}:      {512, 512, 512, 512},
		{50 * time.Millisecond, 0, 20 * time.Second}:     {512, 256, 128, 64},
		{time.Microsecond, 6 * time.Second, time.Minute}: {512, 1024, 2048, 4096},
	} {
		synctest.Test(t, func(t *testing.T) {
			var sizes []int
			for batch := range batches(t.Context(), FromReader(&endless{text: "a\n"}, Input{}), pace.timeout) {
				time.Sleep(pace.perBatch + time.Duration(len(batch))*pace.perRecord)
				if sizes = append(sizes, len(batch)); len(sizes) == len(want) {
					break
				}
			}
			if !slices.Equal(sizes, want) {
				t.Errorf("at %+v the batches held %v, want %v", pace, sizes, want)
			}
		})
	}
}

// absentTarget stores each batch, and says after a while that it is pending.
type absentTarget struct {
	mapTarget
	after time.Duration
}

func (a *absentTarget) PutMany(ctx context.Context, batch []row.Row) error {
	<-time.After(a.after)
	return errors.Join(a.mapTarget.PutMany(ctx, batch), records.ErrPending)
}

func TestAnImportIsPendingOnlyIfAllOfItIsStored(t *testing.T) {
	for _, c := range []struct {
		after        time.Duration
		rows, stored int
		want         error
	}{
		{0, 3 * firstBatchRecords, 3 * firstBatchRecords, records.ErrPending},
		{usualTimeout, 10, 10, records.ErrPending},
		{usualTimeout, 3 * firstBatchRecords, firstBatchRecords, ErrStalled},
	} {
		synctest.Test(t, func(t *testing.T) {
			var rows strings.Builder
			for i := range c.rows {
				fmt.Fprintf(&rows, "%d,1\n", i)
			}
			target := &absentTarget{mapTarget{values: map[string]string{}}, c.after}
			report, err := Run(t.Context(), target, table(rows.String()), Options{})
			if !errors.Is(err, c.want) || report.Stored != c.stored || len(target.values) != c.stored {
				t.Errorf("%+v: it stored %d, and gave %+v, %v", c, len(target.values), report, err)
			}
		})
	}
}

func TestASyncWithdrawsNothingAfterPartOfAListing(t *testing.T) {
	for _, end := range []string{
		`{"cursor":null,"missing":[],"partial":true}`, `{"cursor":null,"missing":[],"error":"lost"}`, `{"cursor":"AA","missing":[]}`, `{"name":"p/st`,
	} {
		target := &mapTarget{values: published()}
		listing := FromReader(strings.NewReader(`{"name":"p/same","value":"1"}`+"\n"+end), Input{Strict: true})
		if _, err := Run(t.Context(), target, listing, Options{Sync: true}); err == nil || !maps.Equal(target.values, published()) {
			t.Errorf("%s: %v, and left %v", end, err, target.values)
		}
	}
}

func TestTheReportCountsEachNameOnce(t *testing.T) {
	rows := strings.Repeat("same,1\nnew,1\n", firstBatchRecords) + "same,2\n" // in several batches
	for _, sync := range []bool{false, true} {
		target := &mapTarget{values: map[string]string{"p/same": "1"}}
		report, err := Run(t.Context(), target, table(rows), Options{Sync: sync, Prefix: "p/"})
		if want := (Report{Stored: 2, Replaced: 2*firstBatchRecords - 1, FirstReplaced: "p/same"}); err != nil || report != want || target.values["p/same"] != "2" {
			t.Errorf("%+v, %v; want %+v", report, err, want)
		}
	}
}
