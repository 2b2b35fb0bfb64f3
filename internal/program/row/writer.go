package row

import (
	"io"
	"sync"
	"time"
)

const (
	// linger is the longest that a line waits for others to share its write.
	linger = 10 * time.Millisecond
	// writeSize is how many bytes are worth a write at once.
	writeSize = 32 << 10
)

// Writer buffers a stream of lines without holding any back: a million rows
// cost few system calls, and a row that is followed by silence is seen at once.
// It is safe for concurrent use.
type Writer struct {
	mu sync.Mutex
	to io.Writer
	// waiting grows as needed, since most answers are a line or two.
	waiting []byte
	timer   *time.Timer // set while lines wait
	err     error
}

// NewWriter returns a Writer that must be flushed before w is given up.
func NewWriter(w io.Writer) *Writer { return &Writer{to: w} }

// Line writes text and a line feed. After a failed write, all calls fail.
func (w *Writer) Line(text []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer == nil {
		w.timer = time.AfterFunc(linger, func() { _ = w.Flush() })
	}
	if w.waiting = append(append(w.waiting, text...), '\n'); len(w.waiting) >= writeSize {
		w.write(w.to)
	}
	return w.err
}

// Flush writes the waiting lines.
func (w *Writer) Flush() error { return w.FlushTo(w.to) }

// FlushTo is Flush by another way to the same place.
func (w *Writer) FlushTo(to io.Writer) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer != nil {
		w.timer.Stop()
		w.timer = nil
	}
	w.write(to)
	return w.err
}

func (w *Writer) write(to io.Writer) {
	if w.err == nil && len(w.waiting) > 0 {
		_, w.err = to.Write(w.waiting)
	}
	w.waiting = w.waiting[:0]
}
