package access

import (
	"errors"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

func newTicket() (Ticket, string) {
	key := NewKey()
	member := peer.AddrInfo{ID: newID(), Addrs: []ma.Multiaddr{ma.StringCast("/ip4/192.0.2.7/tcp/4001")}}
	t := Ticket{
		Credentials: must(newAdmin().Issue(Pass{Label: "phone", Role: Writer, Prefix: "a/", Expires: now, Publisher: must(IDOf(key))})),
		Members:     []peer.AddrInfo{member}, Public: true, EntryPoints: []peer.AddrInfo{member}, SigningKey: key, SigningName: "wiki",
	}
	return t, must(t.Text())
}

func TestATicketSurvivesTheMail(t *testing.T) {
	want, text := newTicket()
	wrap := func(between string) string { return regexp.MustCompile(".{72}").ReplaceAllString(text, "$0"+between) }
	for name, sent := range map[string]string{
		"as it is": text, "in capitals": strings.ToUpper(text), "with a byte order mark": "\ufeff" + text + "\r\n",
		"wrapped": wrap("\r\n"), "quoted": "> " + wrap("\n> > "), "with soft breaks": wrap("\u200b\u00ad\u00a0"),
	} {
		if got, err := ParseTicket(sent); err != nil || !IsTicket(sent) || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestADamagedTicketSaysHow(t *testing.T) {
	_, text := newTicket()
	check := func(damaged, want string) {
		t.Helper()
		_, err := ParseTicket(damaged)
		if !IsTicket(damaged) || !errors.Is(err, ErrTicket) || !regexp.MustCompile(want).MatchString(err.Error()) || len(err.Error()) > 150 {
			t.Errorf("for %q, got %v", damaged, err)
		}
	}
	for end := len(ticketPrefix); end < len(text); end++ {
		check(text[:end], "is cut short")
	}
	check(text[3:], "at its start")
	check(text+"a", "is mistyped")
	const lengthDigits = 4 // a slip in these looks like a cut
	for i := len(ticketPrefix); i < len(text); i++ {
		want, slip := "is mistyped", "a"
		if i < len(ticketPrefix)+lengthDigits {
			want += "|is cut short"
		}
		if text[i] == 'a' {
			slip = "b"
		}
		check(text[:i]+slip+text[i+1:], want)
		check(text[:i]+"0"+text[i+1:], "is mistyped")
	}
	for _, address := range []string{"/ip4/192.0.2.7/tcp/4001/p2p/" + newID().String(), "192.0.2.7:4001", newID().String()} {
		if IsTicket(address) {
			t.Errorf("%s passes for a ticket", address)
		}
	}
}

// FuzzParseTicket also gives its input as a body, since no mutation would get past the checksum.
func FuzzParseTicket(f *testing.F) {
	_, text := newTicket()
	f.Add([]byte(text))
	f.Add(must(bodyOf(text)))
	f.Fuzz(func(t *testing.T, data []byte) {
		ticket, err := ParseTicket(string(data))
		if err != nil {
			ticket, err = decodeTicket(data)
		}
		if err != nil {
			return
		}
		if again, err := ParseTicket(must(ticket.Text())); err != nil || again.Pass != ticket.Pass {
			t.Errorf("it came back as %+v, %v", again, err)
		}
	})
}
