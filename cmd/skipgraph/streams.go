package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
)

const (
	// outputGrace is how long an interrupted command still waits for its reader.
	outputGrace = time.Second
	// interruptLag is how long the end of a pipe waits for a signal. Ctrl-C ends the pipe's
	// writer too, and may do so first: input that was cut off would then pass for whole.
	interruptLag = 100 * time.Millisecond
)

var errCutShort = errors.New("interrupted")

// await runs a call that may block for good, and abandons it when stop is closed.
func await[T any](stop <-chan struct{}, call func() (T, error)) (none T, _ error) {
	var result T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = call()
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-stop:
		return none, errCutShort
	}
}

// input is a stream whose reads end on an interrupt.
type input struct {
	file io.Reader
	stop <-chan struct{}
}

func (in input) Read(p []byte) (int, error) {
	own := make([]byte, len(p)) // an abandoned read must not write to p
	n, err := await(in.stop, func() (int, error) { return in.file.Read(own) })
	if errors.Is(err, io.EOF) && !isRegular(in.file) {
		select {
		case <-in.stop:
			err = errCutShort
		case <-time.After(interruptLag):
		}
	}
	return copy(p, own[:n]), err
}

func isRegular(r io.Reader) bool {
	file, ok := r.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	return err == nil && info.Mode().IsRegular()
}

// output is a stream whose writes end soon after an interrupt, if its reader has stalled.
type output struct {
	file io.Writer
	ctx  context.Context
}

func (out output) Write(p []byte) (int, error) {
	stalled, giveUp := context.WithCancel(context.Background())
	defer giveUp()
	defer context.AfterFunc(out.ctx, func() { time.AfterFunc(outputGrace, giveUp) })()
	own := bytes.Clone(p)
	return await(stalled.Done(), func() (int, error) { return out.file.Write(own) })
}

// isOffered reports whether the input is a pipe or a file that has, or may get, content.
func (in input) isOffered() bool {
	file, ok := in.file.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	return err == nil && (info.Mode().IsRegular() && info.Size() > 0 || isPipe(file) && !isDrained(file))
}

func isPipe(file *os.File) bool {
	info, err := file.Stat()
	return err == nil && info.Mode()&(os.ModeNamedPipe|os.ModeSocket) != 0
}

// whileRead ends a command, as Ctrl-C does, once nobody reads its output. It is for those
// that may print nothing for long; the others end at their next write.
func (p *console) whileRead(cmd *cobra.Command) *cobra.Command {
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx, cancel := context.WithCancel(cmd.Context())
		defer cancel()
		if file, ok := p.stdout.file.(*os.File); ok && isPipe(file) {
			go func() {
				for ticks := time.Tick(time.Second / 5); ctx.Err() == nil; <-ticks {
					if hasNoReader(file) {
						cancel()
					}
				}
			}()
		}
		cmd.SetContext(ctx)
		return run(cmd, args)
	}
	return cmd
}
