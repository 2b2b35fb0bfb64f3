package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

// console is the standard streams, and the form in which results are printed.
type console struct {
	json bool
	long bool // only some commands have the flag

	stdin   input
	stdout  output
	stderr  io.Writer
	results *row.Writer // lines for stdout
	scratch []byte
}

// open returns a file, or for - standard input.
func (p *console) open(path string) (io.ReadCloser, error) {
	if path == "-" {
		return io.NopCloser(p.stdin), nil
	}
	file, err := await(p.stdin.stop, func() (*os.File, error) { return os.Open(path) }) // it may be a named pipe
	if err != nil {
		return nil, err
	}
	return struct {
		io.Reader
		io.Closer
	}{input{file, p.stdin.stop}, file}, nil
}

// say prints a message on standard error, after the results so far.
func (p *console) say(format string, args ...any) {
	_ = p.results.Flush()
	fmt.Fprintln(p.stderr, row.Defuse(row.Redact(fmt.Sprintf(format, args...))))
}

func (p *console) tell(message string) { p.say("%s", message) }

// printf prints a line of the result. Callers escape what came from others.
func (p *console) printf(format string, args ...any) {
	_ = p.results.Line(fmt.Appendf(nil, format, args...)) // the last Flush reports a failure
}

func (p *console) printRow(r row.Row) error {
	switch {
	case p.json:
		p.scratch = r.AppendJSON(p.scratch[:0])
	case p.long:
		p.scratch = r.AppendLong(p.scratch[:0])
	default:
		p.scratch = r.AppendPlain(p.scratch[:0])
	}
	return p.results.Line(p.scratch)
}

func printJSON[Result any](results *row.Writer, result Result) error {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(result); err != nil {
		return err
	}
	return results.Line(row.DefuseJSON(strings.TrimSuffix(text.String(), "\n")))
}

func isTerminal(w io.Writer) bool {
	if out, ok := w.(output); ok {
		w = out.file
	}
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}
