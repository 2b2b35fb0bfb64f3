package testnet

import (
	"crypto/rand"
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
)

// Segment is an Ethernet segment: a bridge with machines on it. Each machine,
// and the bridge too, has a network namespace of its own. Nothing links them
// to the machine that runs the test, so no packet leaves, whatever its address.
type Segment struct {
	t       testing.TB
	bridge  *Machine
	prefix  netip.Prefix
	last    netip.Addr
	router  *Machine   // or nil
	gateway netip.Addr // the router's address on this segment
}

// NewSegment makes a segment whose machines get addresses from an IPv4 prefix.
// It makes the test a [Long] one, which needs Linux, root, ip and nft.
func NewSegment(t testing.TB, prefix string) *Segment {
	t.Helper()
	Long(t)
	s := &Segment{t: t, bridge: newMachine(t), prefix: netip.MustParsePrefix(prefix)}
	s.last = s.prefix.Addr()
	s.bridge.ip("link add name br0 type bridge mcast_snooping 0", "link set dev br0 up")
	return s
}

// Machine adds a machine at the segment's next address.
func (s *Segment) Machine() *Machine {
	s.t.Helper()
	m := newMachine(s.t)
	m.IP = s.attach(m, "eth0")
	if s.router != nil {
		m.ip("route add default via " + s.gateway.String())
	} else {
		m.ip("route add default dev eth0")
	}
	return m
}

func (s *Segment) attach(m *Machine, device string) netip.Addr {
	s.t.Helper()
	s.last = s.last.Next()
	port := fmt.Sprintf("p%x", s.last.AsSlice())
	s.bridge.ip(
		fmt.Sprintf("link add name %s type veth peer name %s netns %s", port, device, m.namespace),
		fmt.Sprintf("link set dev %s master br0 up", port))
	m.ip(
		fmt.Sprintf("addr add %s/%d dev %s", s.last, s.prefix.Bits(), device),
		fmt.Sprintf("link set dev %s up", device))
	return s.last
}

// Masquerade is a way for a router to choose outside ports.
type Masquerade string

const (
	// Cone keeps the inside port, so that a hole can be punched.
	Cone Masquerade = "masquerade"
	// Symmetric picks a random port for each connection, so that none can.
	Symmetric Masquerade = "masquerade fully-random"
)

// NAT adds a home router to the segment, and returns the segment behind it.
// The router drops whatever nobody inside asked for.
func (s *Segment) NAT(prefix string, how Masquerade) *Segment {
	s.t.Helper()
	router, home := s.Machine(), NewSegment(s.t, prefix)
	home.router, home.gateway = router, home.attach(router, "lan0")
	router.Must("", "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
	router.Nft(`table ip router {
		chain out { type nat hook postrouting priority srcnat; oifname "eth0" ` + string(how) + `; }
		chain through { type filter hook forward priority filter; iifname "eth0" ct status dnat accept; iifname "eth0" ct state new drop; }
		chain own { type filter hook input priority filter; iifname "eth0" drop; }
	}`)
	return home
}

// Outside returns the address at which others see the machines behind a NAT.
func (s *Segment) Outside() netip.Addr { return s.router.IP }

// Forward has the router pass a TCP port on to a machine behind it.
func (s *Segment) Forward(port int, to *Machine) {
	s.t.Helper()
	s.router.Nft(fmt.Sprintf(`table ip router {
		chain in { type nat hook prerouting priority dstnat; iifname "eth0" tcp dport %d dnat to %s; }
	}`, port, to.IP))
}

// Machine is a network namespace.
type Machine struct {
	IP netip.Addr

	t         testing.TB
	namespace string
	rules     int
}

func newMachine(t testing.TB) *Machine {
	t.Helper()
	m := &Machine{t: t, namespace: "skipgraph-" + strings.ToLower(rand.Text()[:10])}
	ip := Tool(t, "ip")
	if out, err := exec.Command(ip, "netns", "add", m.namespace).CombinedOutput(); err != nil {
		t.Fatalf("this test needs the right to make network namespaces: %v: %s", err, out)
	}
	t.Cleanup(func() {
		if out, err := exec.Command(ip, "netns", "delete", m.namespace).CombinedOutput(); err != nil {
			t.Errorf("deleting the namespace %s: %v: %s", m.namespace, err, out)
		}
	})
	m.ip("link set dev lo up")
	return m
}

// Command prepares a command that runs on the machine.
func (m *Machine) Command(name string, args ...string) *exec.Cmd {
	return exec.Command("ip", append([]string{"netns", "exec", m.namespace, name}, args...)...)
}

// Must runs a command that has to succeed, and returns its standard output.
func (m *Machine) Must(stdin, name string, args ...string) string {
	m.t.Helper()
	cmd := m.Command(name, args...)
	cmd.Stdin = strings.NewReader(stdin)
	result := Start(m.t, cmd).Wait()
	if err := result.Err(); err != nil {
		m.t.Fatalf("%s %v: %v\n%s", name, args, err, stdin)
	}
	return result.Stdout
}

func (m *Machine) ip(commands ...string) {
	m.t.Helper()
	m.Must(strings.Join(commands, "\n")+"\n", "ip", "-batch", "-")
}

// Peer makes a peer on the machine, with an empty folder and no daemon.
func (m *Machine) Peer() *Peer {
	m.t.Helper()
	p := NewPeer(m.t)
	p.machine = m
	return p
}
