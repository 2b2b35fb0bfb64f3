// Package private_test holds private networks to docs/security.md, with real nodes on libp2p.
package private_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
)

// world is a private network in virtual time. Its first peer is the admin.
type world struct {
	*testing.T
	*overlaytest.Network
	admin      *overlaytest.Peer
	networkKey crypto.PrivKey
}

// inWorld has so many hosts besides the admin, which share one ticket.
func inWorld(t *testing.T, hosts int, test func(world)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		w := world{T: t, Network: overlaytest.New(t, 0, overlaytest.WithBuckets(8)), networkKey: overlay.NewKey()}
		w.admin = w.Add(overlay.WithNetworkKey(w.networkKey), overlay.WithGateway())
		ticket := w.invite(overlay.Invitation{Label: "hosts"})
		for range hosts {
			w.Add(overlay.WithTicket(ticket))
		}
		test(w)
	})
}

func (w world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w world) ctx() context.Context {
	ctx, cancel := context.WithTimeout(w.Context(), time.Minute)
	w.Cleanup(cancel)
	return ctx
}

func (w world) invite(terms overlay.Invitation) string {
	w.Helper()
	ticket, err := w.admin.Invite(w.ctx(), terms)
	w.must(err)
	return ticket
}

func (w world) join(terms overlay.Invitation) *overlaytest.Peer {
	w.Helper()
	return w.Add(overlay.WithTicket(w.invite(terms)))
}

// eventually waits in virtual time.
func (w world) eventually(limit time.Duration, check func() error) {
	w.Helper()
	for deadline := time.Now().Add(limit); ; time.Sleep(time.Second / 4) {
		if err := check(); err == nil {
			return
		} else if time.Now().After(deadline) {
			w.Fatalf("after %v: %v", limit, err)
		}
	}
}

// lists compares all the records, each as name=value.
func (w world) lists(p *overlaytest.Peer, want ...string) error {
	var got []string
	for r, err := range p.Range(w.ctx()) {
		if err != nil {
			return err
		}
		got = append(got, r.Name+"="+string(r.Value))
	}
	if !slices.Equal(got, want) {
		return fmt.Errorf("it lists %v, and not %v", got, want)
	}
	return nil
}

// sound is nil once every bucket has as many voters as the settings ask for.
func (w world) sound() error {
	report, err := w.admin.Check(w.ctx())
	if err == nil && len(report.Violations) > 0 {
		err = fmt.Errorf("%+v", report.Violations[0])
	}
	return err
}

func (w world) wantError(err error, phrase string) {
	w.Helper()
	if err == nil || !strings.Contains(err.Error(), phrase) {
		w.Errorf("got %v, want %q", err, phrase)
	}
}

func settingAt(p *overlaytest.Peer, key string) string {
	settings := p.NetworkSettings()
	return settings[slices.IndexFunc(settings, func(s overlay.Setting) bool { return s.Key == key })].Value
}
