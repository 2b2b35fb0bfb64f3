package bootstrap

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/discovery"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
	"github.com/skipgraph/skipgraph/overlay"
)

// byDefault is ready with nothing said about the network's kind.
func byDefault(t *testing.T, cfg Config) *Peer {
	t.Helper()
	p, err := tryAsGiven(t, cfg)
	must(t, err)
	must(t, p.WaitReady(patient(t)))
	return p
}

func ticketOf(t *testing.T, admin *Peer, terms overlay.Invitation) []string {
	t.Helper()
	ticket, err := admin.Invite(patient(t), terms)
	must(t, err)
	return []string{ticket}
}

func wantRefusedAsGiven(t *testing.T, cfg Config, phrases ...string) {
	t.Helper()
	_, err := tryAsGiven(t, cfg)
	if wantError(t, err, phrases...); !errors.Is(err, ErrConfig) {
		t.Errorf("%v is no ErrConfig", err)
	}
}

func TestWhichKindOfNetworkIsFounded(t *testing.T) {
	t.Parallel()
	list := writeList(t, filepath.Join(t.TempDir(), "list"))
	for name, test := range map[string]struct {
		cfg     Config
		private bool
	}{
		"by default":      {Config{}, true},
		"with denials":    {Config{DenyFile: list}, true},
		"private and key": {Config{Private: true, PSK: make([]byte, pskSize)}, true},
		"open":            {Config{Open: true}, false},
		"with a key":      {Config{PSK: make([]byte, pskSize)}, false},
		"with a list":     {Config{AllowFile: list}, false},
		"with writers":    {Config{WritersFile: list}, false},
	} {
		if s := byDefault(t, test.cfg).Status(); (s.Key != "") != test.private || (s.Role == overlay.RoleAdmin) != test.private {
			t.Errorf("%s: it has the key %q and the role %q", name, s.Key, s.Role)
		}
	}
	if _, err := tryAsGiven(t, Config{Network: "app", Discovery: &board{}}); !errors.Is(err, ErrOpenOrPrivate) {
		t.Errorf("got %v", err)
	}
}

func TestANetworkKeepsItsKind(t *testing.T) {
	t.Parallel()
	for name, cfg := range map[string]Config{
		"in a folder":    {Network: "photos", Dir: t.TempDir()},
		"in a datastore": {Network: "photos", Datastore: dssync.MutexWrap(datastore.NewMapDatastore())},
	} {
		p := byDefault(t, cfg)
		put(t, p, "a")
		key := p.Status().Key
		must(t, p.Close())
		cfg.Open = true
		wantRefusedAsGiven(t, cfg, "is private", "--open")
		cfg.Open = false
		if p = byDefault(t, cfg); p.Status().Key != key {
			t.Errorf("%s: the network has another key", name)
		}
	}
	cfg := Config{Dir: t.TempDir(), Open: true}
	must(t, byDefault(t, cfg).Close())
	wantRefusedAsGiven(t, Config{Dir: cfg.Dir, Private: true}, "is open")
	if byDefault(t, Config{Dir: cfg.Dir}).Status().Key != "" {
		t.Error("an open network has become private")
	}
}

func TestAMemberNeedsItsTicketOnlyOnce(t *testing.T) {
	t.Parallel()
	admin, dir := byDefault(t, Config{Network: "photos", Replicas: 2}), t.TempDir()
	put(t, admin, "a")
	must(t, byDefault(t, Config{Dir: dir, Join: ticketOf(t, admin, overlay.Invitation{})}).Close())
	for _, cfg := range []Config{{Dir: dir}, {Dir: dir, Join: addrOf(admin)}} {
		p := byDefault(t, cfg)
		must(t, errors.Join(lists(t, p, "a"), p.Close()))
	}
	_, err := tryAsGiven(t, Config{Join: addrOf(admin)})
	wantError(t, err, "private", "ticket")

	must(t, os.Remove(filepath.Join(dir, "keys.json")))
	wantRefusedAsGiven(t, Config{Dir: dir}, "ticket or key is gone")
}

func TestATicketThatIsOfNoUseSaysWhyAndChangesNoKey(t *testing.T) {
	t.Parallel()
	admin, namesake, other := byDefault(t, Config{Network: "photos"}), byDefault(t, Config{Network: "photos"}), byDefault(t, Config{Network: "notes"})
	dir, good := t.TempDir(), ticketOf(t, admin, overlay.Invitation{})
	revoked := ticketOf(t, admin, overlay.Invitation{Label: "old"})
	_, err := admin.Revoke(patient(t), "old")
	must(t, err)
	misled, err := access.ParseTicket(good[0])
	must(t, err)
	misled.Members[0] = infoOf(namesake.Host())
	astray, err := misled.Text()
	must(t, err)
	wantRefusedAsGiven(t, Config{Join: revoked}, "revoked")
	wantRefusedAsGiven(t, Config{Dir: dir, Join: revoked}, "revoked")
	if left, err := os.ReadDir(dir); len(left) > 0 || err != nil {
		t.Errorf("a revoked ticket left %v in a new folder: %v", left, err)
	}
	wantRefusedAsGiven(t, Config{Join: []string{astray}}, "another network")

	member := byDefault(t, Config{Dir: dir, Join: good})
	must(t, member.Close())
	before, err := os.ReadFile(filepath.Join(dir, "keys.json"))
	must(t, err)
	for want, ticket := range map[string][]string{
		"cut short":        {good[0][:200]},
		"mistyped":         {good[0][:200] + "0" + good[0][201:]},
		"expired":          ticketOf(t, admin, overlay.Invitation{Role: overlay.RoleReader, Expires: time.Nanosecond}),
		"revoked":          revoked,
		"also named":       ticketOf(t, namesake, overlay.Invitation{}),
		`network: "notes"`: ticketOf(t, other, overlay.Invitation{}),
	} {
		wantRefusedAsGiven(t, Config{Dir: dir, Join: ticket}, want)
		if after, _ := os.ReadFile(filepath.Join(dir, "keys.json")); string(after) != string(before) {
			t.Fatalf("%s: the keys have changed", want)
		}
	}
}

func TestNoErrorQuotesATicketThatHasGoneAstray(t *testing.T) {
	t.Parallel()
	admin := byDefault(t, Config{})
	ticket := ticketOf(t, admin, overlay.Invitation{})
	for _, cfg := range []Config{{Join: []string{admin.Addrs()[0].String() + "," + ticket[0]}}, {Network: "photos", Bootstrap: ticket}, {Announce: ticket}} {
		_, err := newPlan(cfg)
		if wantError(t, err, "has a ticket in it"); strings.Contains(err.Error(), ticket[0][100:120]) {
			t.Errorf("got %v", err)
		}
	}
}

func TestAPeerThatFoundedByMistakeCanJoin(t *testing.T) {
	t.Parallel()
	private, open := byDefault(t, Config{Dir: t.TempDir(), Network: "photos"}), byDefault(t, Config{Dir: t.TempDir(), Network: "photos", Open: true})
	put(t, private, "private")
	put(t, open, "open")
	for _, wasOpen := range []bool{false, true} {
		for want, way := range map[string][]string{"private": ticketOf(t, private, overlay.Invitation{}), "open": addrOf(open)} {
			dir := t.TempDir()
			must(t, byDefault(t, Config{Dir: dir, Network: "photos", Open: wasOpen}).Close())
			for _, cfg := range []Config{{Dir: dir, Join: way}, {Dir: dir}} {
				p := byDefault(t, cfg)
				must(t, errors.Join(lists(t, p, want), p.Close()))
			}
		}
	}
}

func TestKeysMakeASecondAdminAndOnePublisher(t *testing.T) {
	t.Parallel()
	admin, wiki := byDefault(t, Config{}), overlay.NewKey()
	must(t, admin.AddKey(patient(t), "wiki", wiki))
	cfg := Config{Dir: t.TempDir(), Join: ticketOf(t, admin, overlay.Invitation{Label: "laptop", As: wiki, AsName: "wiki"})}
	laptop := byDefault(t, cfg)
	put(t, laptop, "page")
	must(t, admin.As(wiki).Delete(patient(t), "page"))
	if key, err := laptop.Key("wiki"); err != nil || !key.Equals(wiki) {
		t.Errorf("the ticket's key is missing: %v", err)
	}
	for _, name := range []string{"wiki", NetworkKey, "../x"} {
		if err := laptop.AddKey(patient(t), name, overlay.NewKey()); !errors.Is(err, ErrInvalidKey) {
			t.Errorf("%s: got %v", name, err)
		}
	}

	networkKey, err := admin.Key(NetworkKey)
	must(t, err)
	must(t, laptop.AddKey(patient(t), NetworkKey, networkKey))
	_, err = laptop.Revoke(patient(t), "laptop")
	must(t, err)
	must(t, laptop.Close())
	laptop = byDefault(t, cfg)
	put(t, laptop, "page")
	must(t, lists(t, byDefault(t, Config{Join: ticketOf(t, laptop, overlay.Invitation{Role: overlay.RoleReader})}), "page"))
}

// advertiser is a peer's side of a discovery that keeps a board for each name.
type advertiser struct {
	boards *sync.Map
	self   peer.AddrInfo
}

func (a advertiser) board(name string) *board {
	b, _ := a.boards.LoadOrStore(name, new(board))
	return b.(*board)
}

func (a advertiser) Advertise(_ context.Context, name string, _ ...discovery.Option) (time.Duration, error) {
	a.board(name).pin(a.self)
	return time.Hour, nil
}

func (a advertiser) FindPeers(ctx context.Context, name string, _ ...discovery.Option) (<-chan peer.AddrInfo, error) {
	return a.board(name).FindPeers(ctx, name)
}

func TestATicketWithStaleAddressesFindsItsOwnNetwork(t *testing.T) {
	t.Parallel()
	var boards sync.Map
	discovering := func(cfg Config) *Peer {
		cfg.Host = newLoopbackHost(t)
		cfg.Discovery = advertiser{&boards, infoOf(cfg.Host)}
		return byDefault(t, cfg)
	}
	ours, theirs := discovering(Config{Network: "photos", Private: true}), discovering(Config{Network: "photos", Private: true})
	put(t, ours, "ours")
	put(t, theirs, "theirs")
	ticket, err := access.ParseTicket(ticketOf(t, ours, overlay.Invitation{})[0])
	must(t, err)
	ticket.Members[0] = infoOf(theirs.Host())
	stale, err := ticket.Text()
	must(t, err)
	newcomer := discovering(Config{Join: []string{stale}})
	testnet.Eventually(t, time.Minute, func() error { return lists(t, newcomer, "ours") })
	must(t, lists(t, theirs, "theirs"))
}

func TestAMemberThatDropsItsListIsRefused(t *testing.T) {
	t.Parallel()
	writers := writeList(t, filepath.Join(t.TempDir(), "writers"))
	founder, dir := byDefault(t, Config{WritersFile: writers}), t.TempDir()
	must(t, byDefault(t, Config{Dir: dir, WritersFile: writers, Join: addrOf(founder)}).Close())
	testnet.Eventually(t, time.Minute, func() error {
		if len(founder.Status().Lost) == 0 {
			return errors.New("it has yet to miss the member")
		}
		return nil
	})
	_, err := tryAsGiven(t, Config{Dir: dir})
	must(t, err)
	testnet.Eventually(t, 20*time.Second, func() error {
		if s := founder.Status(); len(s.Known)+len(s.Lost) > 0 {
			return fmt.Errorf("it still takes the other for a member: %+v", s)
		}
		return nil
	})
}
