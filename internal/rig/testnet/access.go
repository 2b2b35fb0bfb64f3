package testnet

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
)

// Invite returns a new ticket from an admin's daemon. The flags are those of `invite`.
func (p *Peer) Invite(flags ...string) string {
	p.t.Helper()
	return strings.TrimSpace(p.Must(append([]string{"invite"}, flags...)...).Stdout)
}

// Contact returns what to give to --join, to join through this peer: its address, and in a private
// network also a ticket. That is a new host's if the peer is an admin, and otherwise its own.
func (p *Peer) Contact() string {
	p.t.Helper()
	status := p.WaitStatus(func(s Status) bool { return s.Kind != "unknown" })
	switch addr := p.addrIn(status); status.Role {
	case "":
		return addr
	case "admin":
		return p.Invite() + "," + addr
	default:
		return p.ownTicket(status.Network) + "," + addr
	}
}

func (p *Peer) ownTicket(network string) string {
	p.t.Helper()
	var keys struct {
		Networks map[string]struct{ Ticket string }
	}
	if err := json.Unmarshal([]byte(p.read("keys.json")), &keys); err != nil {
		p.t.Fatal(err)
	}
	return keys.Networks[network].Ticket
}

// Token returns that of the HTTP API, which in a private network is needed for reads too.
func (p *Peer) Token() string {
	p.t.Helper()
	return strings.TrimSpace(p.read("token"))
}

// Page returns the link that `status` prints.
func (p *Peer) Page() string {
	p.t.Helper()
	p.Status() // waits for the daemon
	_, rest, _ := strings.Cut(p.Must("status").Stdout, "\npage ")
	return strings.TrimSpace(rest)
}

func (p *Peer) read(file string) string {
	p.t.Helper()
	text, err := os.ReadFile(filepath.Join(p.Dir, file))
	if err != nil {
		p.t.Fatal(err)
	}
	return string(text)
}
