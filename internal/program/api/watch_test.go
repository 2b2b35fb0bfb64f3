package api

import (
	"context"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/overlay"
)

func TestAWatchReportsASilentServer(t *testing.T) {
	const header, event = "HTTP/1.1 200 OK\r\n\r\n", "data: {\"type\":\"synced\"}\n\n"
	for name, c := range map[string]struct {
		before, after string
		busy          time.Duration // with each event
		want          []bool
	}{
		"frozen after a heartbeat":   {header + ":\n\n", ":\n\n", 0, []bool{true, false}},
		"frozen from the start":      {"", header, 0, []bool{true, false}},
		"the reader is the slow one": {header + ":\n\n" + event, ":\n\n", time.Minute, nil},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				near, far := net.Pipe()
				go func() {
					_, _ = far.Read(make([]byte, 4096))
					_, _ = io.WriteString(far, c.before)
					time.Sleep(30 * time.Second)
					_, _ = io.WriteString(far, c.after)
					_ = far.Close()
				}()
				client := newClient("http://localhost", "", DefaultTimeout, func(context.Context, string, string) (net.Conn, error) { return near, nil })
				var got []bool
				client.OnSilence = func(silent bool) { got = append(got, silent) }
				err := client.Watch(t.Context(), query.All(), func(Event) error {
					time.Sleep(c.busy)
					return nil
				})
				if !slices.Equal(got, c.want) {
					t.Errorf("reported %v, want %v; the watch ended with %v", got, c.want, err)
				}
			})
		})
	}
}

func TestAQuietRangeIsNotSilence(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		f.client.OnSilence = func(bool) { f.Error("a running server was reported silent") }
		ctx, cancel := context.WithTimeout(f.Context(), 3*time.Minute)
		defer cancel()
		_ = f.client.Watch(ctx, query.Query{Window: ring.AllNames, Initial: true}, func(Event) error { return nil })
	})
}

func TestOneWatchTooManyGetsAnError(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		const limit = 256
		ctx, cancel := context.WithTimeout(f.Context(), 3*time.Second)
		defer cancel()
		ended := make(chan error)
		for i := range limit + 1 {
			go func() {
				ended <- f.client.Watch(ctx, queryOf(overlay.Prefix(fmt.Sprint(i, "/"))), func(Event) error { return nil })
			}()
		}
		refused := 0
		for range limit + 1 {
			if err := <-ended; HasCode(err, Failed) && strings.Contains(err.Error(), "256 different watches") {
				refused++
			}
		}
		if refused != 1 {
			f.Errorf("%d watches were refused, want 1", refused)
		}
	})
}
