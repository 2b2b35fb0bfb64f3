package network

import (
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestSplitHeals(t *testing.T) {
	underBothPlacements(t, func(t *testing.T, founding []string) {
		machines, peers := members(testnet.NewSegment(t, office), 6, founding)
		left, right := peers[:3], peers[3:]
		before := publish(t, "before", 100, peers...)

		heal := testnet.Split(machines[:3], machines[3:])
		for _, p := range peers {
			p.WaitStatus(func(s testnet.Status) bool { return s.Members == 3 })
		}
		// The two sides' names alternate, so the merge has to zip them together.
		var during []string
		for folder, side := range map[string][]*testnet.Peer{"a": left, "ab": right, "c": left, "cb": right} {
			during = append(during, publishOrLeavePending(t, !slices.Contains(founding, "--owner"), "during/"+folder, 25, side...)...)
		}

		heal()
		began := time.Now()
		eventuallyList(t, union(before, during), peers...)
		t.Logf("everyone lists the union after %v", time.Since(began).Round(100*time.Millisecond))
		waitMembers(peers...)
		peers[0].WaitSound()
	})
}

func TestPacketLoss(t *testing.T) {
	underBothPlacements(t, func(t *testing.T, founding []string) {
		net := testnet.NewSegment(t, office)
		var peers []*testnet.Peer
		var losses []testnet.Rule
		flags := founding
		for range 5 {
			machine := net.Machine()
			losses = append(losses, machine.Lose(5))
			peers = append(peers, machine.Peer().Start(flags...))
			flags = []string{"--join", peers[0].Contact()}
		}
		waitMembers(peers...)
		names := publish(t, "photo", 500, peers...)

		// An answer may say that it is partial, but must not be silently short.
		for _, p := range peers {
			testnet.Eventually(t, testnet.Patience, func() error {
				result := p.Run("list", "--names-only")
				if result.Code == 0 && !slices.Equal(result.Lines(), names) {
					t.Fatalf("a complete answer has %d names, want %d", len(result.Lines()), len(names))
				}
				return result.Err()
			})
		}
		waitMembers(peers...)
		peers[0].WaitSound()
		for i, loss := range losses {
			if loss.Packets() == 0 {
				t.Errorf("peer %d lost no packet", i)
			}
		}
	})
}
