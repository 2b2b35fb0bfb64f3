package main

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/skipgraph/skipgraph/internal/program/api"
)

const (
	// progressDelay keeps a quick command quiet.
	progressDelay = time.Second
	// progressInterval spaces the lines of progress in a log.
	progressInterval = 5 * time.Second
	// clearLine lets the next message overwrite the progress on a terminal.
	clearLine = "\r\x1b[K"
)

// A gauge says how far a command has come, or nothing if it cannot tell.
type gauge func(context.Context) string

// showProgress says what the command is doing on standard error, until done is called.
func (p *console) showProgress(ctx context.Context, doing string, read gauge) (done func()) {
	ctx, cancel := context.WithCancel(ctx)
	began, terminal := time.Now(), isTerminal(p.stderr)
	var showing sync.WaitGroup
	showing.Go(func() {
		for pause := progressDelay; ; {
			select {
			case <-ctx.Done():
				return
			case <-time.After(pause):
			}
			reading, stop := context.WithTimeout(ctx, progressInterval)
			figure := read(reading)
			stop()
			line := fmt.Sprintf("%s for %v", doing, time.Since(began).Round(time.Second))
			if figure != "" {
				line += ": " + figure
			}
			switch {
			case ctx.Err() != nil:
			case terminal:
				fmt.Fprintf(p.stderr, "%s%s…\r", clearLine, line)
			default:
				fmt.Fprintln(p.stderr, line)
				pause = progressInterval
			}
		}
	})
	return func() {
		cancel()
		if showing.Wait(); terminal {
			fmt.Fprint(p.stderr, clearLine)
		}
	}
}

// ofStatus is a gauge on the daemon's status.
func ofStatus(client *api.Client, describe func(api.Status) string) gauge {
	return func(ctx context.Context) string {
		status, err := client.Status(ctx, false)
		if err != nil {
			return ""
		}
		return describe(status)
	}
}

// ofTraffic is a gauge on what the daemon has received since the gauge was first read.
func ofTraffic(client *api.Client) gauge {
	var first uint64
	return ofStatus(client, func(s api.Status) string {
		if first == 0 {
			first = s.BytesReceived
			return "reading from " + english.Plural(s.Members, "member", "")
		}
		return humanize.Bytes(s.BytesReceived-first) + " read so far"
	})
}

// ofPublisher is a gauge on the records that a publisher has at the daemon.
func ofPublisher(client *api.Client, id string) gauge {
	return func(ctx context.Context) string {
		publishers, _ := client.Publishers(ctx)
		for _, u := range publishers {
			if u.Publisher == id {
				return fmt.Sprintf("%d records left", u.Records)
			}
		}
		return ""
	}
}

// byteCount is a gauge on the bytes that are written to it.
type byteCount struct{ atomic.Uint64 }

func (c *byteCount) Write(p []byte) (int, error) {
	c.Add(uint64(len(p)))
	return len(p), nil
}

func (c *byteCount) read(context.Context) string { return humanize.Bytes(c.Load()) + " so far" }
