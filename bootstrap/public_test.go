package bootstrap

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	dhtpb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// refusing returns the address of a DHT server that resets the requests which match.
func refusing(t *testing.T, match func(dhtpb.Message_MessageType) bool) []string {
	h := newLoopbackHost(t)
	newDHT(t, h, dht.OnRequestHook(func(_ context.Context, s network.Stream, request *dhtpb.Message) {
		if match(request.GetType()) {
			_ = s.Reset()
		}
	}))
	return addrOfHost(h)
}

func TestTheDHTIsSentNoPing(t *testing.T) {
	t.Parallel()
	var pings atomic.Int32
	entry := refusing(t, func(kind dhtpb.Message_MessageType) bool { return kind == dhtpb.Message_PING && pings.Add(1) > 0 })
	put(t, ready(t, Config{Network: "photos", Bootstrap: entry}), "a")
	must(t, lists(t, ready(t, Config{Network: "photos", Bootstrap: entry, Client: true}), "a"))
	if pings.Load() > 0 {
		t.Errorf("%d pings", pings.Load())
	}
}

func TestALookupThatNoServerAnswersHasFailed(t *testing.T) {
	t.Parallel()
	var broken atomic.Bool
	entry := refusing(t, func(kind dhtpb.Message_MessageType) bool { return kind == dhtpb.Message_GET_PROVIDERS && broken.Load() })
	cfg := Config{Network: "photos", Bootstrap: entry, DHTClient: true}
	founder, client := cfg, cfg
	founder.Replicas, client.Client = 2, true
	put(t, ready(t, founder), "a")
	must(t, lists(t, ready(t, client), "a")) // the advertisement is out

	broken.Store(true)
	cfg.OnWait = func(phrase string) {
		if strings.Contains(phrase, "no server of the DHT answers") {
			broken.Store(false)
		}
	}
	if replicas := ready(t, cfg).Status().Replicas; replicas != 2 {
		t.Errorf("the joiner has %d replicas, and the network 2", replicas)
	}
}

func TestADHTClientDoesNotServe(t *testing.T) {
	t.Parallel()
	entry := newLoopbackHost(t)
	newDHT(t, entry)
	for _, client := range []bool{false, true} {
		p := ready(t, Config{Network: "photos", Bootstrap: addrOfHost(entry), DHTClient: client})
		if serves := slices.Contains(p.Host().Mux().Protocols(), amino.ProtocolID); serves == client {
			t.Errorf("with DHTClient %t, it serves: %t", client, serves)
		}
	}
	_, err := try(t, Config{DHTClient: true})
	wantError(t, err, "add --public")
}

func TestMetricsOfLibp2pAreRegistered(t *testing.T) {
	t.Parallel()
	registry := prometheus.NewRegistry()
	p := ready(t, Config{Relay: true, Metrics: registry})
	ready(t, Config{Join: addrOf(p)})
	testnet.Eventually(t, testnet.Patience, func() error {
		families, err := registry.Gather()
		missing := []string{"skipgraph_", "libp2p_swarm_", "libp2p_rcmgr_", "libp2p_identify_", "libp2p_relaysvc_"}
		for _, family := range families {
			missing = slices.DeleteFunc(missing, func(prefix string) bool { return strings.HasPrefix(family.GetName(), prefix) })
		}
		if len(missing) > 0 {
			return errors.New("no metrics of " + strings.Join(missing, ", "))
		}
		return err
	})
}
