package api

import (
	"io"
	"net/http"
)

// A supervisor asks these under a name of its own choosing. They take any Host, so
// their answers must say nothing more than yes or no.
const (
	healthPath = "/healthz"
	readyPath  = "/readyz"
)

func isProbe(r *http.Request) bool { return r.URL.Path == healthPath || r.URL.Path == readyPath }

func serveHealth(w http.ResponseWriter, _ *request) error {
	w.Header().Set("Content-Type", "text/plain")
	_, _ = io.WriteString(w, "ok\n")
	return nil
}

func (s *Server) serveReadiness(w http.ResponseWriter, r *request) error {
	if !s.hasNode() || s.leaving.Load() > 0 || !s.node.Status().Ready {
		return &Error{NotReady, "the peer is not ready; `skipgraph status` says why"}
	}
	return serveHealth(w, r)
}
