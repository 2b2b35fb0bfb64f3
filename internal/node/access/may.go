package access

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// Why a peer may not do something. Each error of [Charter.May] matches one of them.
var (
	ErrRevoked   = errors.New("revoked")
	ErrExpired   = errors.New("expired")
	ErrForbidden = errors.New("not permitted")
)

// Holder is a peer that has proved its pass.
type Holder struct {
	Peer peer.ID
	Pass Pass
	// Publishers are the signing keys that it has proved to have, besides the one that its pass names.
	Publishers []peer.ID
}

// Act is something that a peer asks to do.
type Act struct {
	least Role
	what  string
	// name and publisher are those of a record to publish.
	name      string
	publisher peer.ID
}

// The acts that depend on the role alone.
var (
	// Read is any query or watch.
	Read = Act{least: Reader, what: "read"}
	// Serve is being a member: to host, to carry others' records, to relay and to be a gateway.
	Serve = Act{least: Host, what: "host"}
	// Administer is to invite, to revoke and to change settings.
	Administer = Act{least: Admin, what: "invite, revoke or change settings"}
	// Recover is founding a new generation of buckets.
	Recover = Act{least: Admin, what: "recover a range"}
)

// Publish is the act of writing or deleting one record, as its publisher.
func Publish(name string, publisher peer.ID) Act {
	return Act{least: Writer, what: "publish", name: name, publisher: publisher}
}

// May says why a peer may not do something, or is nil. Only now is a date, and it is the
// asker's own: nothing that a writer signs can move it.
func (c *Charter) May(h Holder, act Act, now time.Time) error {
	pass := h.Pass
	switch {
	case pass.Role == Admin:
		return nil
	case c.Revocation(pass.Key) != nil:
		return fmt.Errorf("the ticket %q has been %w; ask an admin for a new one", pass.Label, ErrRevoked)
	case !pass.Expires.IsZero() && !now.Before(pass.Expires):
		return fmt.Errorf("the ticket %q %w at %s; ask an admin for a new one", pass.Label, ErrExpired, pass.Expires.UTC().Format(time.RFC3339))
	case c.bound[h.Peer]: // or a lost device could get that ID banned, which hides the publisher's records
		return fmt.Errorf("%w: the peer's ID, %s, is that of a signing key; give each device an identity of its own", ErrForbidden, h.Peer)
	case act == Recover && pass.Role == Host && c.recoversUnasked():
		return nil
	case act.least == Admin:
		return fmt.Errorf("%w: only an admin may %s; do that on a machine that has the network key", ErrForbidden, act.what)
	case pass.Role < act.least:
		return fmt.Errorf("%w: the ticket %q is a %s's, and may not %s; ask an admin for a %s's", ErrForbidden, pass.Label, pass.Role, act.what, act.least)
	case act.least == Writer:
		return c.mayPublish(h, act.name, act.publisher)
	}
	return nil
}

func (c *Charter) mayPublish(h Holder, name string, publisher peer.ID) error {
	pass := h.Pass
	switch {
	case !strings.HasPrefix(name, pass.Prefix):
		return fmt.Errorf("%w: the ticket %q may publish only names that begin with %q", ErrForbidden, pass.Label, pass.Prefix)
	case publisher == pass.Publisher:
		return nil
	case c.bound[publisher]:
		return fmt.Errorf("%w: the signing key %s writes only through tickets that name it, and %q does not; ask an admin for one", ErrForbidden, publisher, pass.Label)
	case publisher == h.Peer || pass.Role == Host || slices.Contains(h.Publishers, publisher):
		return nil
	}
	return fmt.Errorf("%w: the ticket %q may not pass on the records of %s", ErrForbidden, pass.Label, publisher)
}

func (c *Charter) recoversUnasked() bool {
	var s Settings
	value, _ := c.Setting(RecoverAfter)
	return s.Set(RecoverAfter, value) == nil && s.RecoverAfter > 0
}
