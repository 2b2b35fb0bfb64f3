package bench

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/overlay"
)

const (
	readerHosts, readerPage, readerChanges = 5, 20, 100
	// visits is how many new readers there are in a round, since their pages lie at random.
	visits = 3
)

// catalogue is some names that are served on loopback, and one reader at a time. Every read checks its answer.
type catalogue interface {
	publish(ctx context.Context, names []string)
	// open starts a reader whose store is in a folder, and which has no connection yet.
	open(dir string, over *link, copies bool)
	// connect tells the reader one address.
	connect(ctx context.Context) error
	// page reads from the first of the names on.
	page(ctx context.Context, names []string) error
	// catchUp returns once the reader's copy has all that is published, and checkCopy holds it against the names.
	catchUp(ctx context.Context) error
	checkCopy(ctx context.Context, names []string) error
	close()
}

// readerSection measures what an application's user waits for, beside Hyperbee.
func readerSection(t *testing.T, r *report) {
	all := realNames(t, *nameCount/5+readerChanges)
	figures := r.table("A reader %v from its hosts and back, with %s names", 2*linkDelay, count(len(all)-readerChanges))
	installHyperbee(t)
	eachRound(t, func(t *testing.T) {
		t.Run("hyperbee", func(t *testing.T) { measureReaders(t, startHyperbee(t), all, figures, "Hyperbee") })
		t.Run(bucketed.flag, func(t *testing.T) {
			net, hosts := onLoopback(t, bucketed, readerHosts)
			measureReaders(t, &inBuckets{t: t, skipgraph: net.(*skipgraph), contact: hosts[0]}, all, figures, bucketed.title)
		})
	})
}

func measureReaders(t *testing.T, c catalogue, all []string, figures *table, column string) {
	ctx, cancel := context.WithTimeout(t.Context(), systemLimit)
	defer cancel()
	over := &link{t: t}
	step := func(row string, run func() error) {
		before := over.bytes.Load()
		figures.sample(row+", ms", column, 1000*timed(t, run).Seconds(), figure)
		figures.sample(row+", kB", column, float64(over.bytes.Load()-before)/1000, figure)
	}
	connected := func(run func() error) func() error {
		return func() error {
			if err := c.connect(ctx); err != nil {
				return err
			}
			return run()
		}
	}
	names, later := holdOut(all, readerChanges)
	anyPage := func() error { return c.page(ctx, anyRun(names, readerPage)) }
	c.publish(ctx, names)
	for range visits {
		c.open(t.TempDir(), over, false)
		step("A new reader connects, and has a page of 20", connected(anyPage))
		step("Its next page, elsewhere", anyPage)
		c.close()
	}

	dir := t.TempDir()
	copyAll := func(row string, want []string) {
		c.open(dir, over, true)
		step(row, connected(func() error { return c.catchUp(ctx) }))
		must(t, c.checkCopy(ctx, want))
		c.close()
	}
	copyAll("A new reader copies all", names)
	c.publish(ctx, later)
	copyAll(fmt.Sprintf("It comes back, and has caught up with %d scattered changes", readerChanges), all)
}

// inBuckets is a catalogue under hybrid placement, whose readers are clients.
type inBuckets struct {
	*skipgraph
	t       *testing.T
	contact host.Host

	folder *folder.Folder
	host   host.Host
	reader *overlay.Node
}

func (b *inBuckets) publish(ctx context.Context, names []string) {
	must(b.t, b.skipgraph.publish(ctx, [][]string{names}))
	for _, node := range b.nodes {
		must(b.t, node.WaitLinked(ctx))
	}
}

func (b *inBuckets) open(dir string, over *link, copies bool) {
	var err error
	b.folder, err = folder.Dir(filepath.Join(dir, "data")).Open()
	must(b.t, err)
	dialer := func(ma.Multiaddr) (tcp.ContextDialer, error) { return over, nil }
	b.host, err = libp2p.New(libp2p.Identity(b.folder.Key()), libp2p.NoListenAddrs, libp2p.Transport(tcp.NewTCPTransport, tcp.WithDialerForAddr(dialer)))
	must(b.t, err)
	options := []overlay.Option{overlay.WithClientMode(), overlay.WithDatastore(b.folder.Datastore()), overlay.WithPlacement(hybrid.New(hybrid.WithReplicas(replicas)))}
	if copies {
		options = append(options, overlay.WithMirror(""))
	}
	b.reader, err = overlay.New(b.host, options...)
	must(b.t, err)
}

func (b *inBuckets) connect(ctx context.Context) error {
	return b.reader.Join(ctx, *host.InfoFromHost(b.contact))
}

func (b *inBuckets) page(ctx context.Context, names []string) error {
	return checkListing(ctx, b.reader, names, overlay.GTE(names[0]), overlay.Limit(len(names)))
}

func (b *inBuckets) catchUp(ctx context.Context) error { return b.reader.WaitMirrored(ctx) }

func (b *inBuckets) checkCopy(ctx context.Context, names []string) error {
	return checkListing(ctx, b.reader, names, overlay.Local(new(time.Time)))
}

func (b *inBuckets) close() {
	must(b.t, errors.Join(b.reader.Close(), b.host.Close(), b.folder.Close()))
}
