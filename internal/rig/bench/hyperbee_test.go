package bench

import (
	"context"
	"encoding/json"
	"errors"
	"os/exec"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// hyperbee is a catalogue in the process that ./hyperbee/main.ts describes.
type hyperbee struct {
	t        *testing.T
	commands *json.Encoder
	replies  *json.Decoder
	// writer is where that listens, and over the present reader's way there.
	writer string
	over   *link
}

type beeCommand struct {
	Do, Dir, Address string
	Records          []textRecord
}

func installHyperbee(t *testing.T) {
	if out, err := exec.Command(testnet.Tool(t, "npm"), "--prefix", "hyperbee", "ci", "--ignore-scripts", "--no-audit").CombinedOutput(); err != nil {
		t.Fatalf("installing Hyperbee: %v\n%s", err, out)
	}
}

func startHyperbee(t *testing.T) *hyperbee {
	cmd := exec.CommandContext(t.Context(), testnet.Tool(t, "node"), "hyperbee/main.ts", t.TempDir())
	cmd.Stderr = t.Output()
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	must(t, errors.Join(inErr, outErr, cmd.Start()))
	t.Cleanup(func() { _ = cmd.Wait() }) // the end of the test has killed it
	h := &hyperbee{t: t, commands: json.NewEncoder(in), replies: json.NewDecoder(out)}
	must(t, h.replies.Decode(&h.writer))
	return h
}

func (h *hyperbee) run(c beeCommand) error {
	if err := h.commands.Encode(c); err != nil {
		return err
	}
	var done bool
	return h.replies.Decode(&done)
}

func (h *hyperbee) publish(_ context.Context, names []string) {
	must(h.t, h.run(beeCommand{Do: "publish", Records: recordsOf(names)}))
}

func (h *hyperbee) open(dir string, over *link, _ bool) {
	h.over = over
	must(h.t, h.run(beeCommand{Do: "open", Dir: dir}))
}

func (h *hyperbee) connect(context.Context) error {
	address, err := h.over.to(h.writer)
	if err != nil {
		return err
	}
	return h.run(beeCommand{Do: "connect", Address: address})
}

func (h *hyperbee) page(_ context.Context, names []string) error {
	return h.run(beeCommand{Do: "page", Records: recordsOf(names)})
}

func (h *hyperbee) catchUp(context.Context) error { return h.run(beeCommand{Do: "catchUp"}) }

func (h *hyperbee) checkCopy(_ context.Context, names []string) error {
	return h.run(beeCommand{Do: "checkCopy", Records: recordsOf(names)})
}

func (h *hyperbee) close() { must(h.t, h.run(beeCommand{Do: "close"})) }
