package overlay_test

import (
	"context"
	"errors"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	logging "github.com/ipfs/go-log/v2"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
)

type fillingDatastore struct {
	datastore.Batching
	full atomic.Bool
}

func (d *fillingDatastore) Put(ctx context.Context, key datastore.Key, value []byte) error {
	if d.full.Load() {
		return errors.New("no room at all")
	}
	return d.Batching.Put(ctx, key, value)
}

func TestAFullDatastoreJoinsAndWarnsOnceWithTheCause(t *testing.T) {
	must(t, logging.SetLogLevel("skipgraph", "warn"))
	t.Cleanup(func() { must(t, logging.SetLogLevel("skipgraph", "error")) })
	pipe, logged := logging.NewPipeReader(), make(chan []byte)
	go func() {
		text, _ := io.ReadAll(pipe)
		logged <- text
	}()
	synctest.Test(t, func(t *testing.T) {
		store := &fillingDatastore{Batching: dssync.MutexWrap(datastore.NewMapDatastore())}
		net := overlaytest.New(t, 1)
		net.Split(net.Peers[0])
		node := net.Add(overlay.WithDatastore(store))
		net.Heal()
		store.full.Store(true)
		defer store.full.Store(false)
		must(t, node.Join(within(t, time.Minute), net.Peers[0].AddrInfo()))
		time.Sleep(10 * time.Second)
	})
	must(t, pipe.Close())
	if text := string(<-logged); strings.Count(text, "no room at all") != 1 {
		t.Errorf("the log is %s", text)
	}
}
