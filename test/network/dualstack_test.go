package network

import (
	"fmt"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// The peer reaches its only AutoNAT server over IPv6, where nobody can dial it.
func TestIPv4IsOpenAndIPv6Firewalled(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		// closedToServer keeps AutoNAT v2 from finding the way in.
		announced, dialled, closedToServer bool
		want                               string
	}{
		"announced":         {announced: true, closedToServer: true, want: "unknown"},
		"dialled":           {dialled: true, closedToServer: true, want: "public"},
		"found by AutoNAT":  {want: "public"},
		"no way in is seen": {closedToServer: true, want: "private"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			net := testnet.NewSegment(t, internet)
			server, machine := net.Machine(), net.Machine()
			for i, m := range []*testnet.Machine{server, machine} {
				m.Must("", "ip", "addr", "add", fmt.Sprintf("2a00:1::%d/64", i+1), "dev", "eth0", "nodad")
			}
			const reject = "reject with tcp reset"
			machine.Rule("input", "meta nfproto ipv6 tcp flags == syn", reject)
			if c.closedToServer {
				machine.Rule("input", fmt.Sprintf("ip saddr %s tcp flags == syn", server.IP), reject)
			}
			listen := []string{"--listen", "/ip4/0.0.0.0/tcp/4001", "--listen", "/ip6/::/tcp/4001"}
			founder := server.Peer().Start(append(listen, "--open")...)
			flags := append(listen, "--join", "/ip6/2a00:1::1/tcp/4001/p2p/"+founder.Status().ID)
			if c.announced {
				flags = append(flags, "--announce", fmt.Sprintf("/ip4/%s/tcp/4001", machine.IP))
			}
			p := machine.Peer()
			p.Env = []string{"GOLOG_LOG_LEVEL=skipgraph/bootstrap=debug"}
			p.Start(flags...)
			if c.dialled {
				must(t, net.Machine().Peer().Lists(nil, "--join", p.Contact()))
			}
			p.Process.WaitOutput("by AutoNAT v1 Private")
			p.WaitStatus(hasReachability(c.want))
			if stopped := strings.Contains(p.Process.Stderr(), "others cannot dial"); stopped && c.want != "private" {
				t.Error("the peer has stopped hosting")
			}
		})
	}
}
