package gateway

import (
	"context"
	"io"
)

// A client of a watch writes one byte, a credit, for each creditSize bytes of replies that it has used.
const (
	creditSize    = 64 << 10
	windowCredits = 4
)

// window keeps a watch from running far ahead of its client. The transport cannot do that:
// a browser takes in whatever arrives over WebRTC, whether or not the page reads it.
type window struct {
	credits chan struct{}
	owed    int // bytes for which no credit has been taken
}

func newWindow() *window {
	w := &window{credits: make(chan struct{}, windowCredits)}
	for range windowCredits {
		w.credits <- struct{}{}
	}
	return w
}

// readCredits returns when the client ends the stream, or gives credit for what it was never sent.
func (w *window) readCredits(client io.ByteReader) {
	for {
		if _, err := client.ReadByte(); err != nil {
			return
		}
		select {
		case w.credits <- struct{}{}:
		default:
			return
		}
	}
}

// spend waits until there is room for a reply, which must be smaller than the window.
func (w *window) spend(ctx context.Context, size int) error {
	for w.owed += size; w.owed >= creditSize; w.owed -= creditSize {
		select {
		case <-w.credits:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
