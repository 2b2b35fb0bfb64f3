// Package access has the rules of a private network: passes, tickets, proofs and the charter.
// It does no I/O. [Charter.May] alone decides who may do what, and package door applies that.
package access

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/node/access/pb"
	"github.com/skipgraph/skipgraph/protocol"
)

// Network identifies a private network.
type Network struct {
	Name string
	// Key is the public half of the network key.
	Key peer.ID
}

// Role says what a pass is good for. Each may do all that the ones before it may.
type Role uint8

// The roles, with their numbers on the wire.
const (
	Reader Role = iota + 1
	Writer
	Host
	Admin
)

var roleNames = [...]string{"none", "reader", "writer", "host", "admin"}

func (r Role) String() string { return roleNames[r] }

// ParseRole returns one of the roles that a ticket can have.
func ParseRole(name string) (Role, error) {
	if i := slices.Index(roleNames[:], name); i >= int(Reader) && i <= int(Host) {
		return Role(i), nil
	}
	return 0, fmt.Errorf("the role must be reader, writer or host, not %q", name)
}

// maxLabel is in bytes.
const maxLabel = 64

// Pass gives a role to whoever has the private half of Key.
type Pass struct {
	Key   peer.ID
	Label string
	Role  Role
	// Prefix is what a writer's names must begin with.
	Prefix string
	// Expires is zero for never.
	Expires time.Time
	// Publisher is the signing key that the pass names, if any.
	Publisher peer.ID
}

// check says what is wrong with the terms of a pass.
func (p Pass) check() error {
	switch {
	case p.Label == "" || len(p.Label) > maxLabel || !utf8.ValidString(p.Label) || strings.ContainsFunc(p.Label, func(r rune) bool { return !unicode.IsPrint(r) }):
		return fmt.Errorf("a label must be 1 to %d bytes of printable text", maxLabel)
	case p.Role < Reader || p.Role > Admin:
		return errors.New("the role must be reader, writer or host")
	case p.Prefix != "" && p.Role != Writer:
		return fmt.Errorf("only a writer can be held to a prefix: a %s reads everything; give the role writer, or no prefix", p.Role)
	case len(p.Prefix) > protocol.MaxName:
		return fmt.Errorf("a prefix may have at most %d bytes", protocol.MaxName)
	case !p.Expires.IsZero() && p.Role >= Host:
		return errors.New("a host's pass cannot expire, since its buckets would lose a voter unannounced; revoke it when the time comes, or give another role")
	case p.Publisher != "" && p.Role == Reader:
		return errors.New("a reader has no use for a signing key; give the role writer, or no key")
	}
	return nil
}

func (p Pass) encode() *pb.Pass {
	out := &pb.Pass{Key: []byte(p.Key), Label: p.Label, Role: pb.Role(p.Role), Prefix: []byte(p.Prefix), Publisher: []byte(p.Publisher)}
	if !p.Expires.IsZero() {
		out.Expires = p.Expires.UnixMilli()
	}
	return out
}

func decodePass(in *pb.Pass, network Network) (Pass, error) {
	if in.Role < pb.Role_READER || in.Role > pb.Role_ADMIN {
		return Pass{}, errors.New("its role is unknown")
	}
	p := Pass{Key: peer.ID(in.Key), Label: in.Label, Role: Role(in.Role), Prefix: string(in.Prefix), Publisher: peer.ID(in.Publisher)}
	if in.Expires != 0 {
		p.Expires = time.UnixMilli(in.Expires)
	}
	if (p.Role == Admin) != (p.Key == network.Key) {
		return p, errors.New("an admin's pass, and no other, is that of the network key")
	}
	_, err := p.Key.ExtractPublicKey()
	return p, errors.Join(err, p.check())
}
