// Package daemon runs a peer on a data folder behind its HTTP API, and connects
// commands to a peer: that daemon, or a client that lasts for one command.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/routing"
	"github.com/skipgraph/skipgraph/internal/program/settings"
	"github.com/skipgraph/skipgraph/overlay"
)

// Config says what to run, and whom to tell.
type Config struct {
	Dir     folder.Dir
	Given   settings.Given // laid over the settings in Dir, and saved with them
	Version string
	// FirstTicket has an admin that has issued no ticket yet issue a host's, for Started.
	FirstTicket bool
	Reload      <-chan os.Signal               // read the lists of peers again
	Say         func(string)                   // progress, for the user
	Started     func(Started, settings.Config) // the peer listens, though it may not have joined yet
}

// Started describes a daemon that has opened its network.
type Started struct {
	api.HostStatus
	Network string       `json:"network"`
	API     string       `json:"api"`
	Kind    api.Kind     `json:"kind"`
	Role    overlay.Role `json:"role,omitempty"`
	Metrics string       `json:"metrics,omitempty"`
	Routing string       `json:"routing,omitempty"`
	// Ticket is a secret: see Config.FirstTicket.
	Ticket string `json:"-"`
}

var errLeft = errors.New("left the network")

type daemon struct {
	Config
	id               peer.ID
	listener         net.Listener
	metrics, routing net.Listener // or nil
	stop             context.CancelCauseFunc

	peer       atomic.Pointer[bootstrap.Peer] // nil while it learns its network
	waiting    atomic.Pointer[string]         // for what, until then
	mismatches atomic.Pointer[[]api.Mismatch]
	server     *api.Server // set by serve

	earlier   settings.Values // as the folder had them
	settings  settings.Config // of this run
	saved     bool            // the folder now has those of this run
	opened    bool            // the peer may have stored records under them
	wasLinked bool            // and they have worked
}

// Run runs the peer until ctx ends, which is a pause, or until it has left or its
// store has failed. If it cannot run with its settings, the error is a [settings.Error].
func Run(ctx context.Context, cfg Config) (err error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	d := &daemon{Config: cfg, stop: stop}
	if d.earlier, err = settings.Saved(cfg.Dir); err != nil {
		return err
	}
	undoFolder := folder.Undoer(cfg.Dir)
	if err = d.openAndRun(ctx); err == nil {
		return nil
	}
	if err = d.giveUp(err); IsAboutTicket(err) {
		return errors.Join(err, undoFolder())
	}
	return err
}

func (d *daemon) openAndRun(ctx context.Context) (err error) {
	if d.settings, err = d.Given.Over(d.earlier).Config(); err != nil {
		return err
	}
	peerConfig := d.settings.Config
	peerConfig.Dir = string(d.Dir)
	peerConfig.Metrics = prometheus.DefaultRegisterer
	if d.id, err = Identity(d.Dir); err != nil {
		return err
	}
	if err := d.listen(); err != nil {
		return err
	}
	defer func() { _ = d.listener.Close() }() // closed already if it was served
	if d.settings.MetricsAt != "" {
		if d.metrics, err = net.Listen("tcp", d.settings.MetricsAt); err != nil {
			return d.cannotListen("metrics", "--metrics", err)
		}
		defer func() { _ = d.metrics.Close() }()
	}
	if d.settings.RoutingAt != "" {
		if d.routing, err = net.Listen("tcp", d.settings.RoutingAt); err != nil {
			return d.cannotListen("IPFS routing", "--routing", err)
		}
		defer func() { _ = d.routing.Close() }()
	}

	// The daemon may write to the folder only once bootstrap holds its lock. It knows
	// that from the first call of OnWait or OnOpen.
	save := sync.OnceValue(d.saveSettings)
	serve := sync.OnceValue(func() error {
		if err := save(); err != nil {
			return err
		}
		return d.serve()
	})
	peerConfig.OnOpen = func() error {
		err := save()
		d.opened = err == nil
		return err
	}
	peerConfig.OnWait = func(waiting string) {
		d.waiting.Store(&waiting)
		d.Say(waiting)
		if err := serve(); err != nil {
			d.stop(err)
		}
	}
	p, err := open(ctx, peerConfig)
	if err != nil {
		return errors.Join(outcome(ctx, err), d.closeServer())
	}
	d.peer.Store(p)
	if err = serve(); err == nil {
		d.server.Attach(p)
		if d.routing != nil {
			d.server.ServeAlso(d.routing, routing.Handler(p.Node, prometheus.DefaultRegisterer))
		}
		err = outcome(ctx, d.run(ctx, p))
	}
	serverErr, peerErr := d.closeServer(), p.Close()
	if errors.Is(peerErr, err) { // a store that has failed says so again
		peerErr = nil
	}
	return errors.Join(err, serverErr, peerErr)
}

// open founds a private network where bootstrap wants to be told which kind. An application
// would split its users that way, but the daemon goes on to say how others join.
func open(ctx context.Context, cfg bootstrap.Config) (*bootstrap.Peer, error) {
	p, err := bootstrap.Open(ctx, cfg)
	if !errors.Is(err, bootstrap.ErrOpenOrPrivate) {
		return p, err
	}
	cfg.Private = true
	return bootstrap.Open(ctx, cfg)
}

// Identity returns the ID of the folder's peer, and makes one if need be.
func Identity(dir folder.Dir) (peer.ID, error) {
	key, err := dir.Identity()
	if err != nil {
		return "", err
	}
	return peer.IDFromPrivateKey(key)
}

// outcome is nil for a daemon that was asked to stop.
func outcome(ctx context.Context, err error) error {
	if cause := context.Cause(ctx); cause != nil {
		err = cause
	}
	if errors.Is(err, context.Canceled) || errors.Is(err, errLeft) {
		return nil
	}
	return err
}

// listen comes before the peer opens, so that a bad address disturbs no network.
func (d *daemon) listen() (err error) {
	address := d.settings.API
	if host, _, _ := net.SplitHostPort(address); d.picksPort() && d.Dir.APIPort() > 0 {
		// The same port again, so that an open page finds the daemon. If it is taken, any will do.
		if d.listener, err = net.Listen("tcp", net.JoinHostPort(host, strconv.Itoa(d.Dir.APIPort()))); err == nil {
			return nil
		}
	}
	if d.listener, err = net.Listen("tcp", address); err == nil {
		return nil
	}
	return d.cannotListen("the HTTP API", "--api", err)
}

func (d *daemon) cannotListen(what, flag string, err error) error {
	if d.Dir.Locked() {
		return fmt.Errorf("the data folder %s is %w; stop that one, or give this one its own folder with --dir", d.Dir, folder.ErrLocked)
	}
	return fmt.Errorf("cannot serve %s: %w; choose another address with %s", what, err, flag)
}

func (d *daemon) picksPort() bool { return strings.HasSuffix(d.settings.API, ":0") }

func (d *daemon) serve() error {
	token, err := d.Dir.Token()
	if err != nil {
		return err
	}
	addr := d.listener.Addr().(*net.TCPAddr)
	if d.picksPort() && addr.Port != d.Dir.APIPort() {
		if err := d.Dir.RememberAPIPort(addr.Port); err != nil {
			return err
		}
	}
	cfg := api.Config{
		Host: d.hostStatus, Metrics: prometheus.DefaultGatherer, Version: d.Version,
		Token: token, Reads: d.reads(), Origins: d.settings.APIOrigins, Hosts: d.settings.APIHosts,
		Backup: func(ctx context.Context, w io.Writer) error { return d.peer.Load().Backup(ctx, w) },
		Leave:  d.leave,
	}
	for _, address := range []string{d.settings.RoutingAt, d.settings.API} {
		if host, _, _ := net.SplitHostPort(address); host != "" {
			cfg.Hosts = append([]string{host}, cfg.Hosts...)
		}
	}
	d.server = api.Serve(d.listener, cfg)
	if d.metrics != nil {
		d.server.ServeMetrics(d.metrics)
	}
	return d.Dir.PublishAPI(d.server.URL())
}

// reads keeps the API from showing what the network would not.
func (d *daemon) reads() api.Reads {
	switch {
	case d.settings.PSK != nil || d.settings.AllowFile != "":
		return api.ReadsGuarded
	case d.settings.Open:
		return api.ReadsOpen
	}
	return api.ReadsByKind
}

func (d *daemon) closeServer() error {
	if d.server == nil {
		return nil
	}
	return d.server.Close()
}

func (d *daemon) run(ctx context.Context, p *bootstrap.Peer) error {
	d.announce(ctx, p)
	if d.findsNobody() {
		d.Say(needsAMember)
	}
	go func() { d.stop(p.WaitFailed(ctx)) }()
	defer d.explainLost(ctx, p)()
	linked, ready := make(chan error, 1), make(chan error, 1)
	go func() {
		linked <- p.WaitLinked(ctx)
		ready <- p.WaitReady(ctx)
	}()
	for {
		select {
		case <-ctx.Done():
			return nil
		case err := <-linked:
			d.wasLinked = d.wasLinked || err == nil
		case err := <-ready:
			// A duplicate stays up to say so: a supervisor would only start it again.
			if err == nil {
				d.wasLinked = true
				d.Say("ready")
			} else if !errors.Is(err, overlay.ErrClosed) && !errors.Is(err, overlay.ErrDuplicateIdentity) {
				return err
			}
		case <-d.Reload:
			d.reload(p)
		}
	}
}

func (d *daemon) reload(p *bootstrap.Peer) {
	var lists []string
	if s := d.settings; s.AllowFile != "" || s.DenyFile != "" {
		lists = append(lists, "the allow and deny lists")
	}
	if d.settings.WritersFile != "" {
		lists = append(lists, "the list of writers")
	}
	which := strings.Join(lists, " and ")
	switch err := p.ReloadLists(); {
	case which == "":
		d.Say("nothing to read again: this daemon has no --allow, --deny or --writers; to change a setting, restart it")
	case err != nil:
		d.Say(fmt.Sprintf("keeping the old %s: %v", strings.TrimPrefix(which, "the "), err))
	default:
		d.Say("read " + which + " again")
	}
}

func (d *daemon) leave(ctx context.Context, force bool) error {
	leave := d.peer.Load().Leave
	if force {
		leave = d.peer.Load().ForceLeave
	}
	if err := leave(ctx); err != nil {
		return err
	}
	d.Say(errLeft.Error())
	d.stop(errLeft)
	return nil
}

// findsNobody reports a client that has been given no way to find a member.
func (d *daemon) findsNobody() bool { return d.settings.Client && !d.settings.FindsMembers() }

const needsAMember = "waiting for a member: a client needs --join, --lan or --public, unless its folder remembers one"

func (d *daemon) hostStatus() api.HostStatus {
	status := api.HostStatus{ID: d.id.String(), Addrs: []string{}, Reachability: "unknown"}
	p := d.peer.Load()
	if p == nil {
		status.Waiting = *d.waiting.Load()
		return status
	}
	for _, addr := range p.Addrs() {
		status.Addrs = append(status.Addrs, addr.String())
	}
	status.Reachability, status.Waiting = p.Reachability(), p.Waiting()
	if found := d.mismatches.Load(); found != nil {
		status.Mismatches = *found
	}
	if d.findsNobody() && len(p.Status().Known) == 0 {
		status.Waiting = needsAMember
	}
	return status
}
