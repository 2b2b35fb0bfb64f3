// Package api is a peer's HTTP API, and the client with which the commands
// reach it. openapi.yaml is its reference, and a test holds the server to it.
package api

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/skipgraph/skipgraph/internal/program/page"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

//go:embed openapi.yaml
var openAPI []byte

// shutdownGrace is how long interrupted requests get to say so.
const shutdownGrace = 2 * time.Second

// Node is an *overlay.Node, or a type that embeds one.
type Node interface {
	Put(context.Context, string, []byte, ...overlay.PutOption) error
	PutMany(context.Context, []overlay.Entry) error
	Delete(context.Context, string) error
	DeleteIf(context.Context, string, uint64) error
	DeleteMany(context.Context, []string) (int, error)
	Get(context.Context, string, ...overlay.QueryOption) ([]overlay.Record, error)
	Own(context.Context, string) (overlay.Record, error)
	GetMany(context.Context, []string, ...overlay.QueryOption) ([]overlay.Record, error)
	Range(context.Context, ...overlay.QueryOption) iter.Seq2[overlay.Record, error]
	Count(context.Context, ...overlay.QueryOption) (int, error)
	Floor(context.Context, string, ...overlay.QueryOption) (overlay.Record, error)
	Ceiling(context.Context, string, ...overlay.QueryOption) (overlay.Record, error)
	Lower(context.Context, string, ...overlay.QueryOption) (overlay.Record, error)
	Higher(context.Context, string, ...overlay.QueryOption) (overlay.Record, error)
	Watch(context.Context, ...overlay.QueryOption) iter.Seq2[overlay.Event, error]
	Changes(context.Context, string, ...overlay.QueryOption) iter.Seq2[overlay.Event, error]
	Export(context.Context, ...overlay.QueryOption) iter.Seq2[protocol.Record, error]
	Offer(context.Context, []protocol.Record, time.Time) error
	Inspect(context.Context, int, ...overlay.QueryOption) ([]overlay.GraphNode, error)
	Members(context.Context) ([]peer.ID, error)
	Loads(context.Context) (map[peer.ID]int, error)
	FindPeer(context.Context, peer.ID) (overlay.PeerInfo, error)
	Usage() []overlay.Usage
	Evict(context.Context, peer.ID) (overlay.Usage, error)
	Check(context.Context) (overlay.Report, error)
	Holes(context.Context) ([]overlay.Hole, error)
	Recover(context.Context) ([]overlay.Hole, error)
	Aside(context.Context) iter.Seq2[overlay.AsideRecord, error]
	RestoreAside(context.Context) (int, error)
	DiscardAside(context.Context) (int, error)
	WaitLinked(context.Context) error
	WaitReady(context.Context) error
	WaitMirrored(context.Context) error
	Status() overlay.Status
	As(crypto.PrivKey) *overlay.Signer
	Invite(context.Context, overlay.Invitation) (string, error)
	Invites(context.Context) ([]overlay.Pass, error)
	Revoke(context.Context, string) (overlay.Pass, error)
	ForceRevoke(context.Context, string) (overlay.Pass, error)
	NetworkSettings() []overlay.Setting
	SetNetworkSetting(ctx context.Context, key, value string) error
}

// Config says what a Server serves, and to whom. Every field is optional.
type Config struct {
	Node    Node // or see Server.Attach
	Host    func() HostStatus
	Metrics prometheus.Gatherer
	Version string

	Token   string // without one, nobody may write
	Reads   Reads
	Origins []string // web origins that may read, beside the server's own
	Hosts   []string // names that it is reached by, beside localhost and its addresses

	Backup func(context.Context, io.Writer) error
	Leave  func(ctx context.Context, force bool) error
}

// Server is the API of one node.
type Server struct {
	cfg  Config
	url  string
	life context.Context
	stop context.CancelCauseFunc

	servers []*http.Server
	serving sync.WaitGroup

	node     Node
	private  bool          // its network is
	attached chan struct{} // closed once those are set
	leaving  atomic.Int32  // requests to leave that are under way
}

// needs says what a route cannot do without.
type needs int

const (
	nothing needs = iota
	// reader and node take the token where reads do: see Reads.
	reader
	node
	// nodeAndWriter takes a token that is limited to a prefix too, and the route checks its names.
	nodeAndWriter
	nodeAndToken
)

// route is one operation of openapi.yaml.
type route struct {
	pattern    string
	needs      needs
	parameters []string
	handle     func(http.ResponseWriter, *request) error
}

func (s *Server) routes() []route {
	selection := with(with(bounds, "match"), selectors...)
	listing := with(selection, "name", "reverse", "limit", "cursor", "count", "delimiter", "local", "trace", "timeout")
	return []route{
		{"GET /v1/records", node, listing, s.list},
		{"PUT /v1/records", nodeAndWriter, []string{"name", "ttl", "renewal", "spare-value", "as", "timeout"}, writes{s}.put},
		{"DELETE /v1/records", nodeAndWriter, []string{"name", "prefix", "as", "timeout"}, writes{s}.delete},
		{"POST /v1/records/get", node, with(selectors, "local", "trace", "timeout"), s.getMany},
		{"POST /v1/records/put", nodeAndWriter, []string{"as", "timeout"}, writes{s}.putMany},
		{"POST /v1/records/delete", nodeAndWriter, []string{"as", "timeout"}, writes{s}.deleteMany},
		{"GET /v1/nearest", node, with(selection, "name", "side", "local", "trace", "timeout"), s.nearest},
		{"GET /v1/watch", node, with(selection, "initial"), s.watch},
		{"GET /v1/changes", node, with(selection, "since", "timeout"), s.changes},
		{"GET /v1/export", node, []string{"prefix", "local", "timeout"}, exports{s}.export},
		{"POST /v1/import", nodeAndToken, []string{"timeout"}, exports{s}.offer},
		{"GET /v1/publishers", node, nil, roster{s}.publishers},
		{"POST /v1/evict", nodeAndToken, []string{"publisher"}, roster{s}.evict},
		{"GET /v1/status", reader, []string{"wait", "linked", "timeout"}, s.status},
		{"GET /v1/peers", node, []string{"id", "long", "timeout"}, roster{s}.peers},
		{"GET /v1/check", node, []string{"timeout"}, s.check},
		{"GET /v1/graph", node, with(bounds, "cursor", "limit", "timeout"), s.graph},
		{"GET /v1/backup", nodeAndToken, nil, s.backup},
		{"POST /v1/leave", nodeAndToken, []string{"force", "timeout"}, s.leave},
		{"POST /v1/recover", nodeAndToken, []string{"dry-run", "timeout"}, operator{s}.recover},
		{"GET /v1/aside", nodeAndToken, []string{"all", "timeout"}, operator{s}.aside},
		{"DELETE /v1/aside", nodeAndToken, []string{"timeout"}, operator{s}.discardAside},
		{"POST /v1/aside/restore", nodeAndToken, []string{"timeout"}, operator{s}.restoreAside},
		{"POST /v1/invites", nodeAndToken, []string{"role", "label", "prefix", "expires", "as", "timeout"}, admin{s}.invite},
		{"GET /v1/invites", nodeAndToken, []string{"timeout"}, admin{s}.invites},
		{"POST /v1/revoke", nodeAndToken, []string{"label", "force", "timeout"}, admin{s}.revoke},
		{"GET /v1/settings", nodeAndToken, []string{"timeout"}, admin{s}.settings},
		{"PUT /v1/settings", nodeAndToken, []string{"key", "value", "timeout"}, admin{s}.changeSetting},
		{"GET /v1/keys", nodeAndToken, []string{"timeout"}, keyRoutes{s}.list},
		{"POST /v1/keys", nodeAndToken, []string{"name", "timeout"}, keyRoutes{s}.create},
		{"PUT /v1/keys", nodeAndToken, []string{"name", "timeout"}, keyRoutes{s}.add},
		{"POST /v1/keys/export", nodeAndToken, []string{"name", "timeout"}, keyRoutes{s}.export},
		{"GET /v1/openapi.yaml", nothing, nil, serveOpenAPI},
		{"GET " + metricsPath, reader, nil, s.metrics},
		{"GET " + healthPath, nothing, nil, serveHealth},
		{"GET " + readyPath, nothing, nil, s.serveReadiness},
	}
}

// Serve answers on the listener until Close.
func Serve(listener net.Listener, cfg Config) *Server {
	ctx, stop := context.WithCancelCause(context.Background())
	s := &Server{cfg: cfg, url: urlOf(listener.Addr()), life: ctx, stop: stop, attached: make(chan struct{})}
	if cfg.Node != nil {
		s.Attach(cfg.Node)
	}
	mux := http.NewServeMux()
	for _, route := range s.routes() {
		mux.Handle(route.pattern, s.handler(route))
	}
	page.Register(mux)
	mux.HandleFunc("/", s.noRoute)
	s.serve(listener, s.guard(mux))
	return s
}

func (s *Server) serve(listener net.Listener, handler http.Handler) {
	server := &http.Server{
		Handler:           handler,
		BaseContext:       func(net.Listener) context.Context { return s.life },
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
	}
	s.servers = append(s.servers, server)
	s.serving.Go(func() { _ = server.Serve(listener) }) // it retries by itself until the listener is closed
}

// Attach gives a server its node, once. A peer has none while it learns its
// network from a member; until then its status says so, and other requests wait.
func (s *Server) Attach(node Node) {
	s.node, s.private = node, node.Status().Key != ""
	close(s.attached)
}

// URL is where this machine reaches the server.
func (s *Server) URL() string { return s.url }

// Close interrupts the requests under way, and closes the listeners.
func (s *Server) Close() (err error) {
	s.stop(errStopping)
	ctx, cancel := context.WithTimeout(context.Background(), shutdownGrace)
	defer cancel()
	for _, server := range s.servers {
		failure := server.Shutdown(ctx)
		if errors.Is(failure, context.DeadlineExceeded) {
			failure = server.Close()
		}
		err = errors.Join(err, failure)
	}
	s.serving.Wait()
	return err
}

// ServeAlso runs another handler on a further listener, until Close. It needs no token, but
// like the API it answers only under the daemon's own host names, so that no web page can reach it.
func (s *Server) ServeAlso(listener net.Listener, handler http.Handler) {
	s.serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !s.knowsHost(r) {
			writeError(w, &Error{Forbidden, "the daemon does not go by that host name; use its address, or add the name with --api-host"})
			return
		}
		handler.ServeHTTP(w, r)
	}))
}

func urlOf(addr net.Addr) string {
	if tcp, ok := addr.(*net.TCPAddr); ok && tcp.IP.IsUnspecified() {
		addr = &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: tcp.Port}
	}
	return "http://" + addr.String()
}

// handler does what all routes share. A route returns an error only if it has
// written nothing.
func (s *Server) handler(route route) http.HandlerFunc {
	return func(w http.ResponseWriter, raw *http.Request) {
		scope, refusal := s.authorize(raw, route.needs)
		if refusal != nil {
			if refusal.Code == Unauthorized {
				w.Header().Set("WWW-Authenticate", "Bearer")
			}
			writeError(w, refusal)
			return
		}
		r, err := parseRequest(raw, route.parameters)
		if err != nil {
			writeError(w, explain(raw.Context(), err))
			return
		}
		defer r.finish()
		r.scope = scope
		w.Header().Set("Cache-Control", "no-store")
		if route.needs >= node {
			err = s.awaitNode(r)
		}
		if err == nil {
			err = route.handle(w, r)
		}
		if err != nil {
			writeError(w, explain(r.ctx, err))
		}
	}
}

// noRoute stands in for the mux's own refusals, which are plain text.
func (s *Server) noRoute(w http.ResponseWriter, r *http.Request) {
	var methods []string
	for _, route := range s.routes() {
		if method, path, _ := strings.Cut(route.pattern, " "); path == r.URL.Path {
			methods = append(methods, method)
		}
	}
	if len(methods) == 0 {
		writeError(w, &Error{NotFound, fmt.Sprintf("there is no %s %q; /v1/openapi.yaml lists what there is", r.Method, r.URL.Path)})
		return
	}
	allowed := strings.Join(methods, ", ")
	message := fmt.Sprintf("%s takes %s, not %s", r.URL.Path, allowed, r.Method)
	if slices.Contains(methods, http.MethodPut) {
		message += "; to publish a record, use PUT /v1/records?name=NAME with the value as the body"
	}
	w.Header().Set("Allow", allowed)
	writeError(w, &Error{WrongMethod, message})
}

func writeError(w http.ResponseWriter, err *Error) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(statusOfCode[err.Code])
	_ = json.NewEncoder(w).Encode(Error{err.Code, row.Redact(err.Message)})
}

func writeJSON[Body answer](w http.ResponseWriter, body Body) error {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(body) // if this fails, there is no one left to tell
	return nil
}

func serveOpenAPI(w http.ResponseWriter, _ *request) error {
	w.Header().Set("Content-Type", "application/yaml")
	_, _ = w.Write(openAPI)
	return nil
}

func (s *Server) metrics(w http.ResponseWriter, r *request) error {
	if s.cfg.Metrics == nil {
		return &Error{Unsupported, "this peer keeps no metrics"}
	}
	promhttp.HandlerFor(s.cfg.Metrics, promhttp.HandlerOpts{}).ServeHTTP(w, r.Request)
	return nil
}
