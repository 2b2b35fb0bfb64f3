package row

import (
	"bufio"
	"io"
	"sync"
	"time"
)

// linger is the longest that a line waits for others to share its write.
const linger = 10 * time.Millisecond

// Writer buffers a stream of lines without holding any back: a million rows
// cost few system calls, and a row that is followed by silence is seen at once.
// It is safe for concurrent use.
type Writer struct {
	mu     sync.Mutex
	buffer *bufio.Writer
	timer  *time.Timer // set while lines wait
}

// NewWriter returns a Writer that must be flushed before w is given up.
func NewWriter(w io.Writer) *Writer { return &Writer{buffer: bufio.NewWriterSize(w, 32<<10)} }

// Line writes text and a line feed. After a failed write, all calls fail.
func (w *Writer) Line(text []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer == nil {
		w.timer = time.AfterFunc(linger, func() { _ = w.Flush() })
	}
	_, _ = w.buffer.Write(text)
	return w.buffer.WriteByte('\n')
}

// Flush writes the waiting lines.
func (w *Writer) Flush() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer != nil {
		w.timer.Stop()
		w.timer = nil
	}
	return w.buffer.Flush()
}
