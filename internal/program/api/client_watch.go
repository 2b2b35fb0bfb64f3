package api

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
)

// SilenceLimit is how long a watch hears nothing before it says so. It leaves a
// heartbeat ten seconds to be late.
const SilenceLimit = heartbeat + 10*time.Second

// Watch calls each for every event, until that fails or ctx ends. It calls
// Client.OnSilence on the same goroutine.
func (c *Client) Watch(ctx context.Context, q query.Query, each func(Event) error) error {
	ctx, cancel := context.WithCancel(ctx)
	var reading sync.WaitGroup
	defer reading.Wait()
	defer cancel()
	lines, ended := make(chan []byte), make(chan error, 1)
	reading.Go(func() { ended <- c.readWatch(ctx, q, lines) })

	// Silence is counted in ticks, so that time in which this process stood still, or
	// waited for each, is not held against the server.
	ticks := time.NewTicker(time.Second)
	defer ticks.Stop()
	quiet := silence{report: c.OnSilence}
	for failed, id := false, ""; ; {
		select {
		case err := <-ended:
			return err
		case <-ticks.C:
			quiet.add(time.Second)
		case line := <-lines:
			quiet.end()
			failed = failed || string(line) == "event: "+errorEvent
			if text, isID := bytes.CutPrefix(line, []byte("id: ")); isID {
				id = string(text)
			}
			if data, isData := bytes.CutPrefix(line, []byte("data: ")); isData {
				if err := deliver(data, id, failed, each); err != nil {
					return err
				}
			}
		}
	}
}

// readWatch passes on an empty line for the header, and then the stream's lines.
func (c *Client) readWatch(ctx context.Context, q query.Query, to chan<- []byte) error {
	m := get("/v1/watch", parametersOf(q))
	if q.After != "" {
		m.header = http.Header{lastEventID: {q.After}}
	}
	response, err := c.send(ctx, m)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	lines := linesOf(response)
	for more := true; more; more = lines.Scan() && lines.Err() == nil {
		select {
		case to <- bytes.Clone(lines.Bytes()):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return brokenOff(ctx, cmp.Or(lines.Err(), io.ErrUnexpectedEOF))
}

func deliver(data []byte, id string, failed bool, each func(Event) error) error {
	if failed {
		failure := new(Error)
		return cmp.Or(json.Unmarshal(data, failure), error(failure))
	}
	var event Event
	if err := json.Unmarshal(data, &event); err != nil {
		return err
	}
	event.ID = id
	return each(event)
}

// silence times how long the server has sent nothing, not even a heartbeat.
type silence struct {
	report func(silent bool)
	length time.Duration
}

func (s *silence) add(d time.Duration) {
	if s.report == nil || s.length >= SilenceLimit {
		return
	}
	if s.length += d; s.length >= SilenceLimit {
		s.report(true)
	}
}

func (s *silence) end() {
	if s.length >= SilenceLimit {
		s.report(false)
	}
	s.length = 0
}
