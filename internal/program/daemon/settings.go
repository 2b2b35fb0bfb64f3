package daemon

import (
	"errors"
	"fmt"

	"github.com/dustin/go-humanize/english"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/program/settings"
	"github.com/skipgraph/skipgraph/overlay"
)

func (d *daemon) saveSettings() error {
	for _, note := range d.Given.Notes(d.earlier) {
		d.Say(note)
	}
	d.saved = true
	return d.Given.Over(d.earlier).Save(d.Dir)
}

// fallback returns the settings to leave after a failed start, and the flags of this run that
// are among them. A peer takes writes before it is ready, so a key or a list that it has
// opened with may be all that keeps strangers from those records.
func (d *daemon) fallback() (values settings.Values, kept []string) {
	if !d.opened {
		return d.earlier, nil
	}
	return d.earlier.ProtectedAs(d.Given.Over(d.earlier))
}

// restoreSettings undoes saveSettings, so that a mistaken flag costs nothing.
func (d *daemon) restoreSettings(values settings.Values) error {
	opened, err := d.Dir.Open() // for its lock
	if err != nil {
		return fmt.Errorf("the new settings stay saved, since the earlier ones cannot be put back: %w", err)
	}
	return errors.Join(values.Save(d.Dir), opened.Close())
}

// IsAboutTicket reports an error that only another ticket cures.
func IsAboutTicket(err error) bool {
	return errors.Is(err, overlay.ErrTicket) || errors.Is(err, overlay.ErrRevoked) || errors.Is(err, overlay.ErrExpired)
}

// giveUp returns a failed start's settings to the fallback, and adds their part to its error.
func (d *daemon) giveUp(err error) error {
	if errors.Is(err, bootstrap.ErrConfig) || IsAboutTicket(err) {
		err = &settings.Error{Err: err}
	}
	// Advice such as "drop --replicas" is not enough for a flag that was not given.
	_, isSetting := errors.AsType[*settings.Error](err)
	if inherited := d.Given.Inherited(d.earlier); isSetting && len(inherited) > 0 {
		err = fmt.Errorf("%w\nalso in force, from the saved settings: %s; `--reset KEY` drops one", err, english.WordSeries(inherited, "and"))
	}
	if d.wasLinked || !d.Given.Changes(d.earlier) || errors.Is(err, folder.ErrLocked) {
		return err
	}
	values, kept := d.fallback()
	if d.saved {
		if failure := d.restoreSettings(values); failure != nil {
			return errors.Join(err, failure)
		}
	}
	if len(kept) > 0 {
		d.Say(fmt.Sprintf("keeping the new %s, since the peer may have stored records meanwhile; only `--reset KEY` drops a key or a list. The other settings stay as they were",
			english.WordSeries(kept, "and")))
	} else if len(d.earlier) > 0 {
		d.Say("the earlier settings stay: a bare `skipgraph daemon` resumes with them")
	}
	return err
}
