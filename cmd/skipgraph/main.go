// Command skipgraph runs a peer of an ordered index that libp2p peers hold
// together, and publishes and queries its records. docs/commands.md is the manual.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/gologshim"

	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/daemon"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

// The exit statuses.
const (
	exitDone = iota
	exitFailed
	exitUsage
	exitPartial
	exitNotFound
	exitConflict
	exitPending
)

func main() {
	gologshim.SetDefaultHandler(logging.SlogHandler())
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	out := output{stdout, ctx}
	p := &program{console: console{stdin: input{stdin, ctx.Done()}, stdout: out, stderr: stderr, results: row.NewWriter(out)}}
	root := p.rootCommand()
	root.SetArgs(args)
	command, err := root.ExecuteContextC(ctx)
	if flushErr := p.results.Flush(); err == nil {
		err = flushErr
	}
	if err == nil {
		return exitDone
	}
	status := exitStatus(err)
	if !p.started {
		status = exitUsage
	}
	p.say("skipgraph: %s", p.aimHints(err.Error()))
	if status == exitUsage {
		p.say("Run `%s --help` for usage.", command.CommandPath())
	}
	return status
}

// usageError is a mistake on the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func exitStatus(err error) int {
	_, usage := errors.AsType[usageError](err)
	_, partial := errors.AsType[*api.PartialError](err)
	switch {
	case usage, daemon.IsAboutTicket(err), api.HasCode(err, api.Invalid):
		return exitUsage
	case partial:
		return exitPartial
	case api.HasCode(err, api.NotFound):
		return exitNotFound
	case api.HasCode(err, api.Conflict):
		return exitConflict
	case api.HasCode(err, api.Pending):
		return exitPending
	}
	return exitFailed
}
