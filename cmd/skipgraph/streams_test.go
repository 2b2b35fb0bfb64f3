package main

import (
	"context"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAnInterruptEndsACommandThatWaitsOnAPipe(t *testing.T) {
	for _, line := range []string{"verify -", "version"} {
		synctest.Test(t, func(t *testing.T) {
			stdin, _ := io.Pipe()
			stalled, stdout := io.Pipe()
			defer func() { _, _ = stdin.Close(), stalled.Close() }()
			ctx, interrupt := context.WithTimeout(t.Context(), time.Minute)
			defer interrupt()
			var stderr strings.Builder
			if status := run(ctx, strings.Fields(line), stdin, stdout, &stderr); status != exitFailed || !strings.Contains(stderr.String(), "interrupted") {
				t.Errorf("%s: exit status %d and %q", line, status, stderr.String())
			}
		})
	}
}

func TestAPipeThatEndsJustBeforeAnInterruptIsNotWhole(t *testing.T) {
	for after, want := range map[time.Duration]error{interruptLag / 2: errCutShort, time.Minute: nil} {
		synctest.Test(t, func(t *testing.T) {
			ctx, interrupt := context.WithTimeout(t.Context(), after)
			defer interrupt()
			if _, err := io.ReadAll(input{strings.NewReader("hal"), ctx.Done()}); !errors.Is(err, want) {
				t.Errorf("with an interrupt %v after the end: %v", after, err)
			}
		})
	}
}

func TestOnlyALongCommandShowsProgress(t *testing.T) {
	for took, want := range map[time.Duration]string{
		progressDelay / 2: "",
		7 * time.Second:   "saving for 1s: 2.0 kB so far\nsaving for 6s: 2.0 kB so far\n",
	} {
		synctest.Test(t, func(t *testing.T) {
			var stderr strings.Builder
			var count byteCount
			_, _ = count.Write(make([]byte, 2000))
			done := (&console{stderr: &stderr}).showProgress(t.Context(), "saving", count.read)
			time.Sleep(took)
			if done(); stderr.String() != want {
				t.Errorf("after %v it said %q", took, stderr.String())
			}
		})
	}
}
