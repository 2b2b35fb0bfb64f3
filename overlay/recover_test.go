package overlay_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
)

func sameIDs(got []peer.ID, want ...*overlaytest.Peer) bool {
	return len(got) == len(want) && !slices.ContainsFunc(want, func(p *overlaytest.Peer) bool { return !slices.Contains(got, p.ID()) })
}

func shows(t *testing.T, node *overlay.Node, what string, holds func(overlay.Status) bool) {
	t.Helper()
	eventually(t, 3*time.Minute, func() error {
		if status := node.Status(); !holds(status) {
			return fmt.Errorf("the status does not show %s: %+v", what, status)
		}
		return nil
	})
}

// replicated returns three hosts that each hold the name "a".
func replicated(t *testing.T, options ...overlay.Option) *overlaytest.Network {
	t.Helper()
	net := buckets.network(t, 3, options...)
	must(t, net.Peers[0].Put(within(t, time.Minute), "a", nil))
	eventually(t, time.Minute, func() error { return sound(t, net.Peers[0].Node) })
	return net
}

func TestALostQuorumIsShownAndRecovered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := replicated(t)
		left, absent := net.Peers[0], net.Peers[1:]
		absent[0].Crash()
		shows(t, left.Node, "a degraded bucket", func(s overlay.Status) bool {
			return s.Ready && s.Degraded == 1 && s.NoQuorum == 0 && sameIDs(s.Absent, absent[0])
		})
		absent[1].Crash()
		shows(t, left.Node, "no quorum", func(s overlay.Status) bool {
			return !s.Ready && s.CatchingUp && s.NoQuorum == 1 && sameIDs(s.Absent, absent...) && sameIDs(s.Lost, absent...)
		})

		began := time.Now()
		err := left.Put(within(t, time.Hour), "b", nil)
		pending, ok := errors.AsType[*overlay.PendingError](err)
		if !ok || !errors.Is(err, overlay.ErrPending) || pending.InMemory || !sameIDs(pending.Absent, absent...) || time.Since(began) > 10*time.Second {
			t.Fatalf("after %v a put gave %v", time.Since(began), err)
		}
		holes, err := left.Holes(within(t, time.Minute))
		if err != nil || len(holes) != 1 || holes[0].Gap != (overlay.Gap{}) || !sameIDs(holes[0].Absent, absent...) {
			t.Fatalf("the holes are %+v, %v", holes, err)
		}
		_, err = list(within(t, time.Minute), left.Node)
		if partial, ok := errors.AsType[*overlay.PartialError](err); !ok || !sameIDs(partial.Peers, absent...) || left.Status().Outbox != 1 {
			t.Fatalf("after a dry run a listing gave %v, with the status %+v", err, left.Status())
		}

		if holes, err = left.Recover(within(t, time.Minute)); err != nil || len(holes) != 1 {
			t.Fatalf("it recovered %+v, %v", holes, err)
		}
		shows(t, left.Node, "a recovery", func(s overlay.Status) bool { return s.Ready && s.Degraded == 0 && s.Outbox == 0 })
		must(t, lists(t, left.Node, "a", "b"))
	})
}

func TestARecoveryEmptiesTheListOfLostMembers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := replicated(t)
		left, absent := net.Peers[0], net.Peers[1:]
		absent[0].Crash()
		absent[1].Crash()
		shows(t, left.Node, "two lost members", func(s overlay.Status) bool { return sameIDs(s.Lost, absent...) })
		_, err := left.Recover(within(t, time.Minute))
		must(t, err)
		if lost := left.Status().Lost; len(lost) > 0 {
			t.Fatalf("after a recovery %v are lost", lost)
		}

		left.Restart()
		must(t, left.WaitReady(within(t, time.Minute)))
		shows(t, left.Node, "that it is alone", func(s overlay.Status) bool { return len(s.Known) == 0 })
		if lost := left.Status().Lost; len(lost) > 0 {
			t.Fatalf("after a restart %v are lost", lost)
		}

		absent[0].Restart()
		shows(t, left.Node, "a return", func(s overlay.Status) bool { return sameIDs(s.Known, absent[0]) && len(s.Suspects) == 0 })
		absent[0].Crash()
		shows(t, left.Node, "a new loss", func(s overlay.Status) bool { return sameIDs(s.Lost, absent[0]) })
	})
}

func TestAHostRestartsWithNoQuorumAndHealsWhenAnotherReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := replicated(t)
		for _, p := range net.Peers {
			p.Crash()
		}
		first := net.Peers[0]
		first.Restart()
		if _, partial := errors.AsType[*overlay.PartialError](lists(t, first.Node, "a")); !partial || first.Status().Ready {
			t.Errorf("the first host back passes for whole: %+v", first.Status())
		}
		net.Peers[1].Restart()
		must(t, first.WaitReady(within(t, 2*time.Minute)))
		must(t, lists(t, first.Node, "a"))
	})
}

func TestRecoverAfterNeedsNoOperator(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := replicated(t, overlay.WithRecoverAfter(time.Minute))
		net.Peers[1].Crash()
		net.Peers[2].Crash()
		shows(t, net.Peers[0].Node, "no quorum", func(s overlay.Status) bool { return s.NoQuorum > 0 })
		eventually(t, 3*time.Minute, func() error { return lists(t, net.Peers[0].Node, "a") })
	})
}

func TestAnAbsentHostIsReplacedAfterTheTimeThatIsSet(t *testing.T) {
	for _, after := range []time.Duration{0, 20 * time.Minute} {
		synctest.Test(t, func(t *testing.T) {
			net := replicated(t, overlay.WithRebalanceAfter(after))
			crashed := time.Now()
			net.Peers[2].Crash()
			shows(t, net.Peers[0].Node, "a lost peer", func(s overlay.Status) bool { return len(s.Lost) == 1 })
			eventually(t, after+2*time.Minute, func() error {
				if degraded := net.Peers[0].Status().Degraded; degraded > 0 {
					return fmt.Errorf("%d buckets are degraded", degraded)
				}
				return nil
			})
			if took := time.Since(crashed); took < after {
				t.Errorf("it was replaced after %v, and not %v", took, after)
			}
		})
	}
}

func TestAPeerThatMustJoinFoundsNothing(t *testing.T) {
	member, seed := loopbackNetwork(t, buckets, 1)
	must(t, member[0].Put(within(t, time.Minute), "a", nil))
	joiner := open(t, loopbackHost(t), buckets.options(overlay.WithJoinOnly())...)

	err := joiner.Put(within(t, time.Second), "b", nil)
	if pending, ok := errors.AsType[*overlay.PendingError](err); !ok || !pending.InMemory || !strings.Contains(err.Error(), "may be lost") {
		t.Errorf("a put before the join gave %v", err)
	}
	if status := joiner.Status(); status.Ready || status.Buckets > 0 {
		t.Errorf("before the join the status is %+v", status)
	}
	must(t, joiner.Join(within(t, time.Minute), peer.AddrInfo{ID: seed[0].ID(), Addrs: seed[0].Addrs()}))
	eventually(t, time.Minute, func() error { return lists(t, member[0], "a", "b") })
}

func TestMembersMayDifferInBucketSize(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := replicated(t)
		must(t, lists(t, net.Add(overlay.WithBuckets(1)).Node, "a"))
	})
}

func TestTheLastHostLeavesOnlyByForce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		last := buckets.network(t, 1).Peers[0]
		must(t, last.Put(within(t, time.Minute), "a", nil))
		if err := last.Leave(within(t, time.Minute)); !errors.Is(err, overlay.ErrNowhereToGo) {
			t.Fatalf("Leave gave %v", err)
		}
		must(t, last.Put(within(t, time.Minute), "b", nil))
		must(t, last.ForceLeave(within(t, time.Minute)))
		last.Restart()
		eventually(t, time.Minute, func() error { return lists(t, last.Node, "a", "b") })
	})
}

func TestARestartWaitsOnlyForMembersThatMayReturn(t *testing.T) {
	pair := func(t *testing.T) (stays, goes *overlaytest.Peer) {
		net := owner.network(t, 2)
		must(t, net.Peers[0].Put(within(t, time.Minute), "a", nil))
		return net.Peers[0], net.Peers[1]
	}
	t.Run("left", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			stays, goes := pair(t)
			must(t, goes.Leave(within(t, time.Minute)))
			// A farewell counts once the peer has also missed a probe.
			eventually(t, time.Minute, func() error {
				if known := stays.Status().Known; len(known) > 0 {
					return fmt.Errorf("it still knows %v", known)
				}
				return nil
			})
			stays.Restart()
			must(t, lists(t, stays.Node, "a"))
		})
	})
	t.Run("given up", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			stays, goes := pair(t)
			goes.Crash()
			for range 2 {
				stays.Restart()
				if _, partial := errors.AsType[*overlay.PartialError](lists(t, stays.Node, "a")); !partial || !sameIDs(stays.Status().Absent, goes) {
					t.Fatalf("it passes for whole without its member: %+v", stays.Status())
				}
			}
			_, err := stays.Recover(within(t, time.Minute))
			must(t, err)
			stays.Restart()
			must(t, lists(t, stays.Node, "a"))
		})
	})
}
