// Package daemon runs a peer on a data folder behind its HTTP API, and connects
// commands to a peer: that daemon, or a client that lasts for one command.
package daemon

import (
	"cmp"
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
	"github.com/skipgraph/skipgraph/overlay"
)

// Config says what to run, and whom to tell.
type Config struct {
	Dir      folder.Dir
	Settings folder.Settings // saved in Dir for the next start
	Version  string
	// WayBack says how to run the peer with the settings that these replace.
	WayBack func(replaced folder.Settings) string
	Reload  <-chan os.Signal // read the lists of peers again
	Say     func(string)     // progress, for the user
	Started func(Started)    // the peer listens, though it may not have joined yet
}

// Started describes a daemon that has opened its network.
type Started struct {
	api.HostStatus
	Network string `json:"network"`
	API     string `json:"api"`
}

var errLeft = errors.New("left the network")

type daemon struct {
	Config
	id       peer.ID
	listener net.Listener
	stop     context.CancelCauseFunc

	peer       atomic.Pointer[bootstrap.Peer] // nil while it learns its network
	waiting    atomic.Pointer[string]         // for what, until then
	mismatches atomic.Pointer[[]api.Mismatch]
	server     *api.Server // set by serve

	// replaced holds the folder's earlier settings until the new ones have worked.
	replaced *folder.Settings
}

// Run runs the peer until ctx ends, which is a pause, or until it has left
// or its store has failed.
func Run(ctx context.Context, cfg Config) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	d := &daemon{Config: cfg, stop: stop}
	err := d.openAndRun(ctx)
	if err != nil && d.replaced != nil {
		err = errors.Join(err, d.restoreSettings())
	}
	if err != nil && !errors.Is(err, folder.ErrLocked) && !errors.Is(err, folder.ErrUnknownKey) {
		d.sayKept()
	}
	return err
}

func (d *daemon) openAndRun(ctx context.Context) error {
	peerConfig, err := bootstrapConfig(d.Settings)
	if err != nil {
		return err
	}
	if _, err := d.Dir.Settings(); errors.Is(err, folder.ErrUnknownKey) {
		return err // somebody meant something by it, so flags do not erase it either
	}
	if err := d.checkConversion(); err != nil {
		return err
	}
	peerConfig.Dir = string(d.Dir)
	peerConfig.Metrics = prometheus.DefaultRegisterer
	if d.id, err = Identity(d.Dir); err != nil {
		return err
	}
	if err := d.listen(); err != nil {
		return err
	}
	defer func() { _ = d.listener.Close() }() // closed already if it was served

	// The daemon may write to the folder only once bootstrap holds its lock. It knows
	// that from the first call of OnWait, or from Open returning.
	serve := sync.OnceValue(d.serve)
	peerConfig.OnWait = func(waiting string) {
		d.waiting.Store(&waiting)
		d.Say(waiting)
		if err := serve(); err != nil {
			d.stop(err)
		}
	}
	p, err := bootstrap.Open(ctx, peerConfig)
	if err != nil {
		return errors.Join(outcome(ctx, err), d.closeServer())
	}
	d.peer.Store(p)
	if err = serve(); err == nil {
		d.server.Attach(p)
		err = outcome(ctx, d.run(ctx, p))
	}
	serverErr, peerErr := d.closeServer(), p.Close()
	if errors.Is(peerErr, err) { // a store that has failed says so again
		peerErr = nil
	}
	return errors.Join(err, serverErr, peerErr)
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
	address := cmp.Or(d.Settings.API, DefaultAPI)
	if host, _, _ := net.SplitHostPort(address); d.picksPort() && d.Dir.APIPort() > 0 {
		// The same port again, so that an open page finds the daemon. If it is taken, any will do.
		if d.listener, err = net.Listen("tcp", net.JoinHostPort(host, strconv.Itoa(d.Dir.APIPort()))); err == nil {
			return nil
		}
	}
	if d.listener, err = net.Listen("tcp", address); err == nil {
		return nil
	}
	if d.Dir.Locked() {
		return fmt.Errorf("the data folder %s is %w; stop that one, or give this one its own folder with --dir", d.Dir, folder.ErrLocked)
	}
	return fmt.Errorf("cannot serve the HTTP API: %w; choose another address with --api", err)
}

func (d *daemon) picksPort() bool { return strings.HasSuffix(cmp.Or(d.Settings.API, DefaultAPI), ":0") }

func (d *daemon) serve() error {
	token, err := d.Dir.Token()
	if err != nil {
		return err
	}
	if err := d.saveSettings(); err != nil {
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
		Token: token, Origins: d.Settings.APIOrigins, Hosts: d.Settings.APIHosts,
		Backup: func(ctx context.Context, w io.Writer) error { return d.peer.Load().Backup(ctx, w) },
		Leave:  d.leave,
	}
	if host, _, _ := net.SplitHostPort(d.Settings.API); host != "" {
		cfg.Hosts = append([]string{host}, cfg.Hosts...)
	}
	d.server = api.Serve(d.listener, cfg)
	if !addr.IP.IsLoopback() {
		d.Say("the HTTP API is open to other machines: whoever reaches it can read the whole index")
	}
	return d.Dir.PublishAPI(d.server.URL())
}

func (d *daemon) closeServer() error {
	if d.server == nil {
		return nil
	}
	return d.server.Close()
}

func (d *daemon) run(ctx context.Context, p *bootstrap.Peer) error {
	d.Started(Started{HostStatus: d.hostStatus(), Network: p.Status().Network, API: d.server.URL()})
	if findsNobody(d.Settings) {
		d.Say(needsAMember)
	}
	go func() { d.stop(p.WaitFailed(ctx)) }()
	defer d.explainLost(ctx, p)()
	ready := make(chan error, 1)
	go func() { ready <- p.WaitReady(ctx) }()
	for {
		select {
		case <-ctx.Done():
			return nil
		case err := <-ready:
			// A duplicate stays up to say so: a supervisor would only start it again.
			if err == nil {
				d.replaced = nil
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
	if s := d.Settings; s.AllowFile != "" || s.DenyFile != "" {
		lists = append(lists, "the allow and deny lists")
	}
	if d.Settings.WritersFile != "" {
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

func (d *daemon) leave(ctx context.Context) error {
	if err := d.peer.Load().Leave(ctx); err != nil {
		return err
	}
	d.Say(errLeft.Error())
	d.stop(errLeft)
	return nil
}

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
	if findsNobody(d.Settings) && len(p.Status().Known) == 0 {
		status.Waiting = needsAMember
	}
	return status
}
