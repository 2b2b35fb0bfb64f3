package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/node/folder"
)

// signalling calls then after each write.
type signalling struct {
	strings.Builder
	then func()
}

func (w *signalling) Write(p []byte) (int, error) {
	defer w.then()
	return w.Builder.Write(p)
}

// The daemon is a stub that holds the slow request until the command has said something.
func TestEachSlowCommandSaysHowFarItIs(t *testing.T) {
	const id = "12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA"
	var commands sync.WaitGroup
	defer commands.Wait()
	for line, want := range map[string]string{
		"leave": "7 records", "check": "reading from 3 members", "delete a --prefix": "publishes 5 records", "evict " + id: "9 records left",
		"backup -": "0 B so far", "backup " + filepath.Join(t.TempDir(), "saved"): "0 B so far", "restore - --dir " + t.TempDir(): "0 B so far",
	} {
		slow, release := io.Pipe()
		stub := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch r.URL.Path {
			case "/v1/status":
				fmt.Fprint(w, `{"hosted":7,"members":3,"published":5}`)
			case "/v1/publishers":
				fmt.Fprintf(w, `{"publishers":[{"publisher":%q,"records":9}]}`, id)
			default:
				_, _ = io.ReadAll(slow)
				w.WriteHeader(http.StatusInternalServerError)
			}
		}))
		t.Cleanup(stub.Close)
		opened, err := folder.Dir(t.TempDir()).Open()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = opened.Close() })
		if err := opened.PublishAPI(stub.URL); err != nil {
			t.Fatal(err)
		}
		commands.Go(func() {
			stderr := &signalling{then: func() { _ = release.Close() }}
			defer time.AfterFunc(10*progressDelay, stderr.then).Stop()
			run(t.Context(), append([]string{"--dir", string(opened.Dir)}, strings.Fields(line)...), slow, io.Discard, stderr)
			if !strings.Contains(stderr.String(), want) {
				t.Errorf("%s said %q, want %q", line, stderr.String(), want)
			}
		})
	}
}
