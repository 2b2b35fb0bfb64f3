package api

import (
	"io"
	"net"
	"net/http"
)

// A supervisor asks these under a name of its own choosing. They take any Host, so
// their answers must say nothing more than yes or no.
const (
	healthPath = "/healthz"
	readyPath  = "/readyz"
)

const metricsPath = "/metrics"

// ServeMetrics answers for metrics and health on a further listener, until Close. It needs no
// token, and has no route that leads to a record.
func (s *Server) ServeMetrics(listener net.Listener) {
	mux := http.NewServeMux()
	for path, handle := range map[string]func(http.ResponseWriter, *request) error{
		metricsPath: s.metrics, healthPath: serveHealth, readyPath: s.serveReadiness,
	} {
		mux.Handle("GET "+path, s.handler(route{needs: nothing, handle: handle}))
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		writeError(w, &Error{NotFound, "this address has only GET /metrics, /healthz and /readyz; `skipgraph status` prints that of the API"})
	})
	s.serve(listener, mux)
}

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
