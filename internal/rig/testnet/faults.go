package testnet

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Nft loads an nftables script on the machine.
func (m *Machine) Nft(script string) {
	m.t.Helper()
	m.Must(script+"\n", Tool(m.t, "nft"), "-f", "-")
}

// Rule is a counted nftables rule in a table of its own.
type Rule struct {
	machine *Machine
	table   string
}

// Rule applies a verdict, such as drop or accept, to the packets that match at
// a hook, such as input or output.
func (m *Machine) Rule(hook, match, verdict string) Rule {
	m.t.Helper()
	m.rules++
	rule := Rule{m, fmt.Sprint("inet rule", m.rules)}
	m.Nft(fmt.Sprintf("table %s {\nchain only {\ntype filter hook %s priority filter; %s counter %s\n}\n}", rule.table, hook, match, verdict))
	return rule
}

var packetCount = regexp.MustCompile(`packets (\d+)`)

// Packets returns how many packets have matched.
func (r Rule) Packets() int {
	r.machine.t.Helper()
	listing := r.machine.Must("", "nft", "list table "+r.table)
	n, err := strconv.Atoi(packetCount.FindStringSubmatch(listing)[1])
	if err != nil {
		r.machine.t.Fatal(err)
	}
	return n
}

// Remove takes the rule away.
func (r Rule) Remove() {
	r.machine.t.Helper()
	r.machine.Nft("delete table " + r.table)
}

// Lose drops at random a share of the packets that come from other machines.
func (m *Machine) Lose(percent int) Rule {
	m.t.Helper()
	return m.Rule("input", fmt.Sprintf(`iifname "eth0" numgen random mod 100 < %d`, percent), "drop")
}

// Split silently drops every packet between the two sides, until heal is called.
func Split(left, right []*Machine) (heal func()) {
	rules := append(deafen(left, right), deafen(right, left)...)
	return func() {
		for _, rule := range rules {
			rule.Remove()
		}
	}
}

func deafen(machines, to []*Machine) (rules []Rule) {
	var ips []string
	for _, other := range to {
		ips = append(ips, other.IP.String())
	}
	for _, m := range machines {
		rules = append(rules, m.Rule("input", "ip saddr { "+strings.Join(ips, ", ")+" }", "drop"))
	}
	return rules
}
