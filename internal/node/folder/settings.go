package folder

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// Settings are the daemon's, by key. The folder keeps them, and does not know what they mean.
type Settings map[string]json.RawMessage

// SettingsPath returns the file that holds the settings.
func (d Dir) SettingsPath() string { return d.path(settingsFile) }

// Settings returns the saved settings, which are empty if none were ever saved.
// If they cannot be read, the error is [ErrDamaged].
func (d Dir) Settings() (Settings, error) {
	if err := d.checkFormat(); err != nil {
		return nil, err
	}
	if _, err := os.Lstat(d.SettingsPath()); errors.Is(err, fs.ErrNotExist) { // a broken link is a loss
		return Settings{}, nil
	}
	var s Settings
	text, err := os.ReadFile(d.SettingsPath())
	if err == nil {
		err = json.Unmarshal(text, &s)
	}
	if err == nil && s == nil {
		err = errors.New("it holds no object")
	}
	if err != nil {
		return nil, fmt.Errorf("%s is unreadable or %w (%w); mend it, or delete it and give every setting again, with any --psk, --allow, --deny and --writers",
			d.SettingsPath(), ErrDamaged, err)
	}
	return s, nil
}

// SaveSettings replaces the saved settings. Only the process that has the
// folder open may call it.
func (d Dir) SaveSettings(s Settings) error { return writeJSON(d, settingsFile, s) }
