package daemon

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/program/api"
)

// pollInterval is how often a command looks at a folder whose daemon is
// starting or stopping.
const pollInterval = 25 * time.Millisecond

// Connect returns a client of the folder's daemon, and waits for one that is
// starting. With expected it also waits for one that has yet to be started.
func Connect(ctx context.Context, dir folder.Dir, timeout time.Duration, expected bool) (*api.Client, error) {
	var endpoint folder.Endpoint
	err := poll(ctx, timeout, func() (again bool, err error) {
		endpoint, err = dir.Daemon()
		return errors.Is(err, folder.ErrNoDaemon) && (expected || dir.Locked()), err
	})
	if err != nil {
		return nil, err
	}
	return api.NewClient(endpoint.URL, endpoint.Token, timeout), nil
}

// AwaitStop waits until no process has the folder open.
func AwaitStop(ctx context.Context, dir folder.Dir, timeout time.Duration) error {
	return poll(ctx, timeout, func() (bool, error) {
		if dir.Locked() {
			return true, fmt.Errorf("the daemon on %s has not stopped after %v", dir, timeout)
		}
		return false, nil
	})
}

// poll returns the error of the last attempt.
func poll(ctx context.Context, timeout time.Duration, attempt func() (again bool, err error)) error {
	deadline := time.Now().Add(timeout)
	for {
		again, err := attempt()
		if !again || time.Now().After(deadline) {
			return err
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(pollInterval):
		}
	}
}

// WithClient joins a network as a client with no folder and no address, calls use,
// and closes the client.
func WithClient(ctx context.Context, cfg bootstrap.Config, timeout time.Duration, say func(string), use func(*api.Client) error) error {
	cfg.Client, cfg.OnWait = true, say
	opening, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("the --timeout of %v has passed", timeout))
	defer cancel()
	p, err := bootstrap.Open(opening, cfg)
	if err != nil {
		return err
	}
	server, client := api.ServeInProcess(api.Config{Node: p, Token: rand.Text()}, timeout)
	err = use(client)
	client.Close()
	return errors.Join(err, server.Close(), p.Close())
}
