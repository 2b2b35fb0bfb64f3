package access

import (
	"crypto/ed25519"
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"strings"
	"unicode"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipgraph/skipgraph/internal/node/access/pb"
)

// ErrTicket is matched by the error for any text that is no ticket. None quotes the text, which may
// be most of a secret.
var ErrTicket = errors.New("the ticket")

// The text of a ticket is ticketPrefix and then, in base 32: two bytes of length, a pb.Ticket, and
// the CRC-32 of those. The length tells a ticket that is cut short from one that is mistyped.
const (
	ticketPrefix = "skipgraph1"
	lengthSize   = 2
)

var ticketEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// Ticket is all that a newcomer needs to join.
type Ticket struct {
	Credentials
	// Members are some that it may join through.
	Members []peer.AddrInfo
	// Public and LAN say that members also meet in the public DHT, or by mDNS. EntryPoints are
	// that DHT's, if they are not the built-in ones.
	Public, LAN bool
	EntryPoints []peer.AddrInfo
	// SigningKey is the one that the pass names, or nil. Its inviter calls it SigningName.
	SigningKey  crypto.PrivKey
	SigningName string
}

// IsTicket reports whether a text is meant as a ticket, and not as an address. It may be damaged.
func IsTicket(text string) bool {
	const longerThanAHostName = 80
	text = unwrap(text)
	return strings.HasPrefix(text, ticketPrefix) || !strings.Contains(text, "/") && len(text) > longerThanAHostName
}

// unwrap takes out what mail programs put in: line breaks, indents, the marks of a quotation,
// and characters that have no width.
func unwrap(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || r == '>' || unicode.Is(unicode.Cf, r) {
			return -1
		}
		return unicode.ToLower(r)
	}, text)
}

// Text returns the ticket as one line. It is a secret.
func (t Ticket) Text() (string, error) {
	body, err := proto.Marshal(&pb.Ticket{
		Pass: t.envelope, Seed: seedOf(t.key), SigningSeed: seedOf(t.SigningKey), SigningName: t.SigningName,
		Members: encodeContacts(t.Members), Public: t.Public, Lan: t.LAN, EntryPoints: encodeContacts(t.EntryPoints),
	})
	if err != nil || len(body) > math.MaxUint16 {
		return "", errors.Join(errors.New("cannot encode the ticket"), err)
	}
	data := append(binary.BigEndian.AppendUint16(nil, uint16(len(body))), body...)
	return ticketPrefix + ticketEncoding.EncodeToString(binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))), nil
}

// ParseTicket reads the text of a ticket. It does not look at the clock.
func ParseTicket(text string) (Ticket, error) {
	body, err := bodyOf(unwrap(text))
	if err != nil {
		return Ticket{}, err
	}
	t, err := decodeTicket(body)
	if err != nil {
		return Ticket{}, fmt.Errorf("%w is whole, but invalid (%w); ask an admin for a new one", ErrTicket, err)
	}
	return t, nil
}

func bodyOf(text string) ([]byte, error) {
	const again = "copy it again"
	mistyped := fmt.Errorf("%w is mistyped: some character in it is wrong; %s", ErrTicket, again)
	digits, prefixed := strings.CutPrefix(text, ticketPrefix)
	if !prefixed {
		return nil, fmt.Errorf("%w is cut short or mistyped at its start, which must be %q; %s", ErrTicket, ticketPrefix, again)
	}
	const headDigits = 8 // the fewest that decode to whole bytes
	if len(digits) < headDigits {
		return nil, fmt.Errorf("%w is cut short, just after its start; %s, all of it", ErrTicket, again)
	}
	head, err := ticketEncoding.DecodeString(digits[:headDigits])
	if err != nil {
		return nil, mistyped
	}
	size := lengthSize + int(binary.BigEndian.Uint16(head))
	if want := ticketEncoding.EncodedLen(size + crc32.Size); len(digits) < want {
		return nil, fmt.Errorf("%w is cut short: it has %d of its %d characters; %s, all of it", ErrTicket, len(text), len(ticketPrefix)+want, again)
	}
	data, err := ticketEncoding.DecodeString(digits)
	if err != nil || len(data) != size+crc32.Size || ticketEncoding.EncodeToString(data) != digits ||
		crc32.ChecksumIEEE(data[:size]) != binary.BigEndian.Uint32(data[size:]) {
		return nil, mistyped
	}
	return data[lengthSize:size], nil
}

func decodeTicket(body []byte) (Ticket, error) {
	in := new(pb.Ticket)
	if err := proto.Unmarshal(body, in); err != nil {
		return Ticket{}, err
	}
	e, err := openPass(in.Pass)
	if err != nil {
		return Ticket{}, err
	}
	t := Ticket{Credentials: Credentials{Network: e.network, Pass: e.pass, envelope: e.envelope}, Public: in.Public, LAN: in.Lan, SigningName: in.SigningName}
	var errs [4]error
	t.key, errs[0] = keyOf(in.Seed, e.pass.Key)
	if e.pass.Publisher != "" {
		t.SigningKey, errs[1] = keyOf(in.SigningSeed, e.pass.Publisher)
	}
	t.Members, errs[2] = decodeContacts(in.Members)
	t.EntryPoints, errs[3] = decodeContacts(in.EntryPoints)
	return t, errors.Join(errs[:]...)
}

func seedOf(key crypto.PrivKey) []byte {
	if key == nil {
		return nil
	}
	raw, _ := key.Raw() // which cannot fail for Ed25519
	return raw[:ed25519.SeedSize]
}

func keyOf(seed []byte, id peer.ID) (crypto.PrivKey, error) {
	if len(seed) != ed25519.SeedSize {
		return nil, errors.New("it lacks a key")
	}
	key, err := crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(seed))
	if err == nil && !id.MatchesPrivateKey(key) {
		err = errors.New("its key is not that of its pass")
	}
	return key, err
}

func encodeContacts(peers []peer.AddrInfo) []*pb.Contact {
	contacts := make([]*pb.Contact, len(peers))
	for i, p := range peers {
		contacts[i] = &pb.Contact{Id: []byte(p.ID)}
		for _, addr := range p.Addrs {
			contacts[i].Addrs = append(contacts[i].Addrs, addr.Bytes())
		}
	}
	return contacts
}

// decodeContacts passes over an address of a kind that this release does not know.
func decodeContacts(contacts []*pb.Contact) (peers []peer.AddrInfo, err error) {
	for _, c := range contacts {
		var p peer.AddrInfo
		if p.ID, err = peer.IDFromBytes(c.Id); err != nil {
			return nil, err
		}
		for _, raw := range c.Addrs {
			if addr, err := ma.NewMultiaddrBytes(raw); err == nil {
				p.Addrs = append(p.Addrs, addr)
			}
		}
		if len(p.Addrs) > 0 {
			peers = append(peers, p)
		}
	}
	return peers, nil
}
