package folder

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
)

// Endpoint says how to reach the daemon that has a folder open.
type Endpoint struct {
	URL   string
	Token string
}

// Token returns the bearer token of the HTTP API, and makes one if need be.
func (d Dir) Token() (string, error) {
	if err := d.prepare(); err != nil {
		return "", err
	}
	text, err := d.secret(tokenFile, fmt.Appendln(nil, rand.Text()))
	if err != nil {
		return "", err
	}
	token := strings.TrimSpace(string(text))
	if token == "" {
		return "", fmt.Errorf("%s is empty; delete it, and the daemon makes a new token", d.path(tokenFile))
	}
	return token, nil
}

// PublishAPI tells commands where the HTTP API listens, until the folder is
// closed. Only the process that has the folder open may call it.
func (d Dir) PublishAPI(url string) error {
	return d.write(apiFile, fmt.Appendln(nil, url))
}

// APIPort returns the port that the API was last given by the system, or 0.
func (d Dir) APIPort() int {
	text, _ := os.ReadFile(d.path(apiPortFile))
	port, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return port
}

// RememberAPIPort is for the process that has the folder open.
func (d Dir) RememberAPIPort(port int) error { return d.write(apiPortFile, fmt.Appendln(nil, port)) }

// Daemon finds the daemon that has the folder open. The error is
// [ErrNoDaemon] if there is none, or if it does not listen yet.
func (d Dir) Daemon() (Endpoint, error) {
	if err := d.checkFormat(); err != nil {
		return Endpoint{}, err
	}
	url, err := os.ReadFile(d.path(apiFile))
	switch locked := d.Locked(); {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return Endpoint{}, err
	case !locked:
		return Endpoint{}, fmt.Errorf("%w on the data folder %s; start one with `skipgraph daemon`, or name its folder with --dir", ErrNoDaemon, d)
	case err != nil:
		return Endpoint{}, fmt.Errorf("%w on the data folder %s yet: one is starting; wait for it with `skipgraph status --wait`", ErrNoDaemon, d)
	}
	token, err := d.Token()
	return Endpoint{URL: strings.TrimSpace(string(url)), Token: token}, err
}
