package private_test

import (
	"errors"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
)

func TestReplicasChangeUnderLoad(t *testing.T) {
	inWorld(t, 5, func(w world) {
		const names = 40
		reader, writer := w.join(overlay.Invitation{Role: overlay.RoleReader}), w.join(overlay.Invitation{Role: overlay.RoleWriter})
		want := make([]string, names)
		write := func(i int) error {
			name, value := fmt.Sprintf("%02d", i%names), strconv.Itoa(i)
			want[i%names] = name + "=" + value
			return writer.Put(w.ctx(), name, []byte(value))
		}
		for i := range names {
			w.must(write(i))
		}
		w.eventually(time.Minute, w.sound)

		var load sync.WaitGroup
		done := make(chan struct{})
		load.Go(func() {
			for i := names; ; i++ {
				if err := errors.Join(write(i), w.lists(reader, want...)); err != nil {
					w.Error(err)
					return
				}
				select {
				case <-done:
					return
				case <-time.After(20 * time.Millisecond):
				}
			}
		})
		defer load.Wait()
		defer close(done)
		for _, replicas := range []int{5, 3} {
			w.must(w.admin.SetNetworkSetting(w.ctx(), "replicas", strconv.Itoa(replicas)))
			w.eventually(time.Minute, func() error {
				hosted := 0
				for _, p := range w.Peers {
					hosted += p.Status().Hosted
				}
				if hosted != replicas*names {
					return fmt.Errorf("there are %d replicas of %d names", hosted, names)
				}
				return nil
			})
		}
	})
}

func TestEveryPeerFollowsTheCharter(t *testing.T) {
	inWorld(t, 2, func(w world) {
		pest, off := w.join(overlay.Invitation{Role: overlay.RoleWriter}), w.Peers[2]
		w.must(errors.Join(pest.Put(w.ctx(), "spam", nil), w.admin.Put(w.ctx(), "a", []byte("1"), overlay.TTL(time.Hour))))
		w.eventually(time.Minute, w.sound)
		off.Crash()
		w.must(w.admin.SetNetworkSetting(w.ctx(), "deny", pest.ID().String()))
		w.must(w.lists(w.Peers[1], "a=1"))
		if count, err := w.admin.Count(w.ctx()); count != 1 || err != nil {
			w.Errorf("got %d, %v", count, err)
		}
		w.wantError(pest.Put(w.ctx(), "more", nil), "denies its publisher")
		w.must(w.admin.SetNetworkSetting(w.ctx(), "deny", ""))
		w.must(w.lists(w.Peers[1], "a=1", "spam="))

		w.must(w.admin.SetNetworkSetting(w.ctx(), "max-ttl", "2h"))
		w.must(w.admin.SetNetworkSetting(w.ctx(), "max-records-per-publisher", "1"))
		off.Restart()
		w.wantError(off.Put(w.ctx(), "b", nil), "must expire")
		w.wantError(w.admin.Put(w.ctx(), "b", nil, overlay.TTL(time.Hour)), "at most 1 records")
		if err := w.admin.SetNetworkSetting(w.ctx(), "replicas", "99"); !errors.Is(err, overlay.ErrInvalidArgument) {
			w.Errorf("got %v", err)
		}
	})
}

func TestAFoundersOptionsBindEveryMember(t *testing.T) {
	inWorld(t, 0, func(w world) {
		w.Network = overlaytest.New(w.T, 0, overlaytest.WithBuckets(8))
		w.admin = w.Add(overlay.WithNetworkKey(overlay.NewKey()), overlay.WithMaxTTL(time.Hour))
		member := w.join(overlay.Invitation{})
		w.wantError(member.Put(w.ctx(), "a", nil), "within 1h")
		// The option that has stayed as it was does not undo a later setting.
		w.must(w.admin.SetNetworkSetting(w.ctx(), "max-ttl", "0"))
		w.admin.Restart()
		if ttl := settingAt(w.admin, "max-ttl"); ttl != "0s" {
			w.Errorf("the longest TTL is %s", ttl)
		}
		w.must(member.Put(w.ctx(), "a", nil))
	})
}

func TestAHostRecoversUnaskedOnlyIfTheCharterSaysSo(t *testing.T) {
	inWorld(t, 1, func(w world) {
		w.must(w.admin.Put(w.ctx(), "a", []byte("1")))
		w.eventually(time.Minute, w.sound)
		w.must(w.admin.SetNetworkSetting(w.ctx(), "recover-after", "1m"))
		w.admin.Crash()
		w.eventually(5*time.Minute, func() error { return w.lists(w.Peers[1], "a=1") })
	})
}
