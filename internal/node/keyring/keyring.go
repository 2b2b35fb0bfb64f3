// Package keyring holds a peer's secrets besides its identity: tickets, network keys and signing keys.
package keyring

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/node/access"
)

// NetworkKey is the name by which a network's key is exported and imported.
const NetworkKey = "network"

var (
	// ErrNoKey is matched by the error for a name that has no key.
	ErrNoKey = errors.New("there is no key")
	// ErrInvalid is matched by the error for a name or a key that cannot be added.
	ErrInvalid = errors.New("cannot add the key")

	validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)
)

// Keyring is stored as JSON. Its maps are replaced, never changed, so a copy is a snapshot.
type Keyring struct {
	Networks map[string]Membership `json:"networks,omitempty"`
	// Keys are the signing keys, by name, as [Export] gives them.
	Keys map[string]string `json:"keys,omitempty"`
}

// Membership is what gets a peer into one private network. It has one field, or both.
type Membership struct {
	Ticket string `json:"ticket,omitempty"`
	Key    string `json:"key,omitempty"`
}

// Open returns the ticket and the network key, of which one may be nil.
func (m Membership) Open() (ticket *access.Ticket, key crypto.PrivKey, err error) {
	if m.Ticket != "" {
		ticket = new(access.Ticket)
		*ticket, err = access.ParseTicket(m.Ticket)
	}
	if m.Key != "" && err == nil {
		key, err = Parse(m.Key)
	}
	return ticket, key, err
}

// ID returns the public half of the network key, which is empty for no membership.
func (m Membership) ID() (peer.ID, error) {
	switch ticket, key, err := m.Open(); {
	case err != nil:
		return "", err
	case key != nil:
		return access.IDOf(key)
	case ticket != nil:
		return ticket.Network.Key, nil
	}
	return "", nil
}

// With returns the keyring with a membership of a network. A zero one takes it away.
func (k Keyring) With(network string, m Membership) Keyring {
	k.Networks = with(k.Networks, network, m)
	return k
}

func with[V comparable](old map[string]V, key string, value V) map[string]V {
	next := map[string]V{}
	maps.Copy(next, old)
	var zero V
	if next[key] = value; value == zero {
		delete(next, key)
	}
	return next
}

// Named is one key.
type Named struct {
	Name string
	Key  crypto.PrivKey
}

// All returns the keys that a peer in a network has, in order of name: its signing keys, the one that
// its ticket carries, and the network key.
func (k Keyring) All(network string) (all []Named, err error) {
	ticket, networkKey, err := k.Networks[network].Open()
	if err != nil {
		return nil, err
	}
	for name, text := range k.Keys {
		key, err := Parse(text)
		if err != nil {
			return nil, err
		}
		all = append(all, Named{name, key})
	}
	if networkKey != nil {
		all = append(all, Named{NetworkKey, networkKey})
	}
	if ticket != nil && ticket.SigningKey != nil {
		if name := k.nameFor(*ticket); k.Keys[name] == "" {
			all = append(all, Named{name, ticket.SigningKey})
		}
	}
	slices.SortFunc(all, func(a, b Named) int { return cmp.Compare(a.Name, b.Name) })
	return all, nil
}

// nameFor returns the inviter's name for a ticket's key, unless that means something else here.
func (k Keyring) nameFor(t access.Ticket) string {
	name := t.SigningName
	if taken := k.Keys[name]; !validName.MatchString(name) || name == NetworkKey || taken != "" && taken != Export(t.SigningKey) {
		return t.Pass.Publisher.String()
	}
	return name
}

// Get returns one of All.
func (k Keyring) Get(network, name string) (crypto.PrivKey, error) {
	all, err := k.All(network)
	switch i := slices.IndexFunc(all, func(n Named) bool { return n.Name == name }); {
	case err != nil:
		return nil, err
	case i >= 0:
		return all[i].Key, nil
	case name == NetworkKey:
		return nil, fmt.Errorf("%w of the network here: only an admin of a private network has it", ErrNoKey)
	}
	return nil, fmt.Errorf("%w named %q; `skipgraph key list` shows this peer's, and `skipgraph key new` makes one", ErrNoKey, name)
}

// Add returns the keyring with one more key. It never replaces one, which may be the only copy.
func (k Keyring) Add(network, name string, key crypto.PrivKey) (Keyring, error) {
	id, err := access.IDOf(key)
	if err != nil {
		return k, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	m := k.Networks[network]
	networkID, err := m.ID()
	if err != nil {
		return k, err
	}
	switch old, _ := k.Get(network, name); {
	case !validName.MatchString(name):
		return k, fmt.Errorf("%w: a name is 1 to 64 letters, digits, dots, dashes and underscores, and begins with a letter or a digit", ErrInvalid)
	case name == NetworkKey && networkID == "":
		return k, fmt.Errorf("%w: the name %q is for the key of a private network, and this peer is in none; join it with a ticket first", ErrInvalid, name)
	case name == NetworkKey && id != networkID:
		return k, fmt.Errorf("%w: the name %q is for this network's key, and that is another", ErrInvalid, name)
	case name == NetworkKey:
		m.Key = Export(key)
		return k.With(network, m), nil
	case id == networkID:
		return k, fmt.Errorf("%w: that is the network key; import it under the name %q", ErrInvalid, NetworkKey)
	case old != nil && !old.Equals(key):
		return k, fmt.Errorf("%w: another is named %q already; choose another name", ErrInvalid, name)
	}
	k.Keys = with(k.Keys, name, Export(key))
	return k, nil
}

// Export returns a key as one line of text: libp2p's encoding of it, in base 64.
func Export(key crypto.PrivKey) string {
	data, _ := crypto.MarshalPrivateKey(key) // which cannot fail for Ed25519
	return crypto.ConfigEncodeKey(data)
}

// Parse reads what Export gave, also if it has been wrapped over lines. Its error does not quote the text.
func Parse(text string) (crypto.PrivKey, error) {
	const byteOrderMark = "\ufeff"
	data, err := crypto.ConfigDecodeKey(strings.Join(strings.Fields(strings.TrimPrefix(text, byteOrderMark)), ""))
	if err == nil {
		if key, err := crypto.UnmarshalPrivateKey(data); err == nil {
			return key, nil
		}
	}
	return nil, fmt.Errorf("%w: the text is not what `skipgraph key export` prints, or not all of it", ErrInvalid)
}
