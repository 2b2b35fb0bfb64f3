package importer

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/program/routing"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

// A time becomes a lifetime on its way in, and a time again once it is signed. So a
// stored expiry may be this much later than the one asked for, or by rounding earlier.
const (
	expirySlack    = 5 * time.Second
	expiryRounding = 2 * time.Millisecond
)

// ErrEmptySync is returned for a sync whose input has no records.
var ErrEmptySync = errors.New("the input is empty, so --sync would withdraw everything")

// ErrStalled is returned if a batch was still pending after the timeout, and more were to come.
var ErrStalled = errors.New("the network did not take a batch in time; see `skipgraph status`, or allow a longer --timeout")

// Target is the peer that publishes.
type Target interface {
	PutMany(ctx context.Context, records []row.Row) error
	DeleteMany(ctx context.Context, names []string) (int, error)
	// Published lists the peer's own records under prefix.
	Published(ctx context.Context, prefix string) iter.Seq2[row.Row, error]
}

// Options says what to do with the records.
type Options struct {
	// Sync writes only what differs and, once all input has been read,
	// withdraws the peer's other names under Prefix.
	Sync   bool
	Prefix string
	Folder bool // the source is a folder's paths
	// Providers are addresses at which IPFS finds the files of a folder that was read with their CIDs.
	Providers []string
	TTL       time.Duration // for records that carry no expiry of their own
	// Timeout is what the target allows one write. Zero means a minute.
	Timeout time.Duration

	// DryRun, if set, is told of each change, and none is made.
	DryRun   func(r row.Row, withdraw bool)
	Progress func(Report) // called after each batch; may be nil
}

// Run publishes the source's records in order, so the last of one name wins.
// The report holds even with an error: every record before a faulty line has
// been stored, and running again is safe. An error that matches records.ErrPending
// means that all are stored, and that some have yet to be delivered.
func Run(ctx context.Context, target Target, source Source, opts Options) (Report, error) {
	job := &job{target: target, Options: opts, tally: newTally(), announcer: newAnnouncer(opts.Prefix, opts.Providers)}
	err := job.run(ctx, source)
	return job.report, cmp.Or(err, job.pending)
}

type job struct {
	Options
	target    Target
	report    Report
	published map[string]version // only in a sync
	tally     *tally
	announcer announcer
	// pending is the error of the last write that was left pending, and stalled is set if it took long to say so.
	pending error
	stalled bool
}

// write goes on past a batch whose hosts are known to be absent, since that costs no time.
func (j *job) write(send func() error) error {
	if j.stalled {
		return ErrStalled
	}
	began := time.Now()
	err := send()
	if !errors.Is(err, records.ErrPending) {
		return err
	}
	j.pending, j.stalled = err, time.Since(began) >= cmp.Or(j.Timeout, usualTimeout)
	return nil
}

// version is what a sync remembers of a record.
type version struct {
	digest  [sha256.Size]byte
	expires time.Time
	ofFile  bool // the value is one that a folder gives
	inInput bool
}

func (j *job) run(ctx context.Context, source Source) (err error) {
	if j.Sync {
		if err := j.loadPublished(ctx); err != nil {
			return fmt.Errorf("listing what this peer has published: %w", err)
		}
	}
	if j.Sync && j.Folder && endsInWord(j.Prefix) {
		if source, err = j.spareSiblings(source); err != nil {
			return err
		}
	}
	if len(j.Providers) > 0 {
		source = j.announcer.follow(source)
	}
	for batch, readErr := range batches(ctx, source, j.Timeout) {
		if err := j.store(ctx, batch); err != nil {
			return err
		}
		if readErr != nil {
			return readErr
		}
	}
	if !j.Sync {
		return nil
	}
	if j.report.Stored+j.report.Unchanged == 0 {
		return ErrEmptySync
	}
	return j.withdrawOthers(ctx)
}

func (j *job) loadPublished(ctx context.Context) error {
	j.published = map[string]version{}
	hasFiles := j.Folder
	for r, err := range j.target.Published(ctx, j.Prefix) {
		if err != nil {
			return err
		}
		j.published[r.Name] = versionOf(r)
		hasFiles = hasFiles || j.published[r.Name].ofFile
	}
	if !hasFiles || strings.HasPrefix(routing.ProvidersPrefix, j.Prefix) { // then that listing had the announcements
		return nil
	}
	for r, err := range j.target.Published(ctx, routing.ProvidersPrefix) {
		if err != nil {
			return err
		}
		if j.announcer.owns(r.Name) {
			j.published[r.Name] = versionOf(r)
		}
	}
	return nil
}

func versionOf(r row.Row) version {
	return version{digest: sha256.Sum256(r.Value), expires: r.Expires, ofFile: bytes.HasPrefix(r.Value, []byte(sizeField))}
}

// isAside reports an announcement, which is none of the prefix's names unless the prefix is one of announcements.
func (j *job) isAside(name string) bool {
	return j.announcer.owns(name) || isAnnouncement(name) && !isAnnouncement(j.Prefix)
}

func (j *job) store(ctx context.Context, batch []row.Row) error {
	now := time.Now()
	var changes []row.Row
	report := j.report // which holds only once the batch is stored
	for _, r := range batch {
		ttl := cmp.Or(r.TTL, j.TTL)
		renews := r.Expires.IsZero() && ttl > 0 // a lifetime counts from each run
		if renews {
			r.Expires = now.Add(ttl)
		}
		if !r.Expires.IsZero() && !r.Expires.After(now) {
			report.Expired++
			continue
		}
		unchanged := j.Sync && !j.differs(r) && !renews
		if !unchanged {
			changes = append(changes, r)
		}
		if len(j.Providers) == 0 || !j.announcer.owns(r.Name) {
			j.tally.count(&report, r, !unchanged)
		} else if !unchanged {
			report.Announced++
		}
	}
	if j.DryRun != nil {
		for _, r := range changes {
			j.DryRun(r, false)
		}
	} else if len(changes) > 0 {
		last := records.LastOfEachName(changes, func(r row.Row) string { return r.Name })
		if err := j.write(func() error { return j.target.PutMany(ctx, last) }); err != nil {
			return err
		}
	}
	j.report = report
	j.progress()
	return nil
}

// differs reports whether r changes anything, and takes it as published.
func (j *job) differs(r row.Row) bool {
	old, known := j.published[r.Name]
	next := version{digest: sha256.Sum256(r.Value), expires: r.Expires, inInput: true}
	j.published[r.Name] = next
	later := old.expires.Sub(next.expires)
	return !known || old.digest != next.digest || later > expirySlack || later < -expiryRounding
}

func (j *job) withdrawOthers(ctx context.Context) error {
	var announcements, others []string
	for name, v := range j.published {
		switch {
		case v.inInput:
		case j.announcer.owns(name):
			announcements = append(announcements, name)
		case !j.isAside(name):
			others = append(others, name)
		}
	}
	// Announcements go first, since it is the files' records that make the next sync look for them.
	if err := j.withdraw(ctx, announcements, &j.report.Unannounced); err != nil {
		return err
	}
	return j.withdraw(ctx, others, &j.report.Withdrawn)
}

func (j *job) withdraw(ctx context.Context, stale []string, count *int) error {
	slices.Sort(stale)
	if j.DryRun != nil {
		for _, name := range stale {
			j.DryRun(row.Row{Name: name, NameOnly: true}, true)
		}
		*count = len(stale)
		return nil
	}
	for names := range slices.Chunk(stale, batchRecords) {
		err := j.write(func() error {
			deleted, err := j.target.DeleteMany(ctx, names)
			if errors.Is(err, records.ErrPending) {
				deleted = len(names) // the error comes with no count, and all were listed a moment ago
			}
			*count += deleted
			return err
		})
		if err != nil {
			return err
		}
		j.progress()
	}
	return nil
}

func (j *job) progress() {
	if j.Progress != nil {
		j.Progress(j.report)
	}
}
