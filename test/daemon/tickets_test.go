package daemon_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// printedTicket waits for the command that a founder prints to a terminal.
func printedTicket(daemon *testnet.Process) string {
	daemon.WaitOutput(" skipgraph daemon\r\n")
	return strings.TrimPrefix(strings.Fields(daemon.Stdout())[0], "SKIPGRAPH_JOIN=")
}

// wrapped returns a ticket as a mail program might quote it.
func wrapped(ticket string) string {
	return strings.Join(regexp.MustCompile(`.{1,72}`).FindAllString(ticket, -1), "\r\n> ")
}

// keepsSecret fails the test if any stretch of the secret is in the text.
func keepsSecret(t *testing.T, text, secret string) {
	t.Helper()
	const stretch = 20
	for i := range len(secret) - stretch {
		if strings.Contains(text, secret[i:i+stretch]) {
			t.Errorf("a secret is quoted in %q", text)
			return
		}
	}
}

func TestOnlyATerminalIsGivenATicketAndOnlyOnce(t *testing.T) {
	t.Parallel()
	p := testnet.Daemon(t)
	if p.Process.WaitOutput("run `skipgraph invite"); p.Process.Stdout() != "" || p.Must("invites").Stdout != "" {
		t.Errorf("with no terminal it printed %q, or issued a ticket", p.Process.Stdout())
	}
	p.Process.Stop()

	p.Process = testnet.StartOnTerminal(t, p.Command("daemon"))
	ticket := printedTicket(p.Process)
	must(t, testnet.NewPeer(t).Lists(nil, "--join", ticket))
	p.Process.Stop()
	keepsSecret(t, p.Process.Stderr(), ticket)

	p.Process = testnet.StartOnTerminal(t, p.Command("daemon"))
	if p.Process.WaitOutput("to add a machine"); len(p.Must("invites").Lines()) != 1 {
		t.Error("a restart issued another ticket")
	}
}

func TestABadTicketSaysWhyAndChangesNothing(t *testing.T) {
	t.Parallel()
	admin := testnet.Daemon(t, "--network", "photos")
	good, revoked := admin.Invite(), admin.Invite("--label", "lost")
	admin.Must("revoke", "lost")
	typo := "a"
	if good[100] == 'a' {
		typo = "b"
	}
	expired := admin.Invite("--role", "reader", "--expires", "1ms")
	testnet.Eventually(t, testnet.Patience, func() error {
		if !strings.Contains(admin.Must("invites").Stdout, "\texpired\t") {
			return errors.New("no ticket has expired")
		}
		return nil
	})
	for ticket, cause := range map[string]string{good[:200]: "cut short", good[5:]: "at its start", good[:100] + typo + good[101:]: "mistyped", expired: "expired", revoked: "revoked"} {
		p := testnet.NewPeer(t)
		p.Env = []string{"SKIPGRAPH_JOIN=" + ticket}
		for _, result := range []testnet.Result{p.Launch().Process.Wait(), p.Run("list")} {
			expect(t, result, 2, cause)
			keepsSecret(t, result.Stderr, ticket)
		}
		if _, err := os.Stat(p.Dir); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("a ticket that is %s made the folder: %v", cause, err)
		}
	}

	member := testnet.Daemon(t, "--join", good)
	member.Must("put", "kept")
	member.Process.Stop()
	before := savedSettings(t, member)
	namesake, films := testnet.Daemon(t, "--network", "photos").Invite(), testnet.Daemon(t, "--network", "films").Invite()
	for ticket, cause := range map[string]string{revoked: "revoked", namesake: "another network", films: "another network"} {
		result := member.Launch("--join", ticket).Process.Wait()
		expect(t, result, 2, cause)
		keepsSecret(t, result.Stderr, ticket)
		if savedSettings(t, member) != before {
			t.Errorf("a ticket that is refused with %q changed the settings", cause)
		}
	}
	must(t, member.Start().Lists([]string{"kept"}))

	newcomer := testnet.NewPeer(t)
	expect(t, newcomer.Launch("--join", revoked).Process.Wait(), 2, "revoked")
	expect(t, newcomer.Run("list", "--join", revoked), 2, "revoked")
	must(t, newcomer.Start("--join", good).Lists([]string{"kept"}))
}

func TestASecretInTheWrongPlaceIsNotQuoted(t *testing.T) {
	t.Parallel()
	p := testnet.Daemon(t)
	ticket, key := p.Invite(), p.Must("key", "export", "network").Lines()[0]
	for _, args := range [][]string{
		{ticket}, {"daemon", ticket}, {"daemon", wrapped(ticket)}, {"list", "--psk", ticket, "--join", ticket}, {"list", "--limit", ticket},
		append([]string{"daemon", "--join"}, strings.Fields(strings.ReplaceAll(wrapped(ticket), ">", ""))...),
		{"revoke", ticket}, {"key", "import", "network", key}, {"put", "a", "--as", key},
	} {
		result := p.Run(args...)
		if result.Code == 0 {
			t.Errorf("%.20q succeeded", args)
		}
		keepsSecret(t, result.Stderr, ticket)
		keepsSecret(t, result.Stderr, key)
	}
}

func TestATicketUndoesANetworkThatWasFoundedByMistake(t *testing.T) {
	t.Parallel()
	admin := testnet.Daemon(t, "--network", "photos")
	admin.Must("put", "a")
	ticket := admin.Invite()
	for _, mistake := range [][]string{{"--network", "photos"}, {"--network", "fotos"}, {"--open", "--network", "photos"}} {
		p := testnet.Daemon(t, mistake...)
		p.Env = []string{"SKIPGRAPH_JOIN=" + wrapped(ticket)}
		must(t, restart(p).Lists([]string{"a"}))
		p.Env = nil
		if s := restart(p).Status(); s.Network != "photos" || s.Role != "host" {
			t.Errorf("after %v and a ticket, it resumes as %+v", mistake, s)
		}
		p.Must("leave")
	}
}

func TestARevokedHostIsNamedAndShutOut(t *testing.T) {
	t.Parallel()
	admin := testnet.Daemon(t, "--rebalance-after=0s")
	shared := admin.Invite("--label", "attic")
	hosts := []*testnet.Peer{testnet.Daemon(t, "--join", shared), testnet.Daemon(t, "--join", shared)}
	admin.Must("put", "a")
	admin.WaitMembers(3)
	for _, p := range hosts {
		p.WaitStatus(func(s testnet.Status) bool { return s.Hosted == 1 })
	}
	admin.WaitSound()
	ids := []string{hosts[0].Status().ID, hosts[1].Status().ID}
	slices.Sort(ids)

	for _, args := range [][]string{{"invite"}, {"invites"}, {"revoke", "attic"}, {"settings", "replicas", "1"}, {"recover"}} {
		expect(t, hosts[0].Run(args...), 1, "only an admin")
	}
	expect(t, admin.Run("revoke", "cellar"), 4, "skipgraph invites")
	expect(t, admin.Run("revoke", "admin"), 2, "cannot be revoked")
	expect(t, admin.Run("revoke", "attic"), 1, "quorum", "--force", ids[0], ids[1])
	if named := admin.Must("revoke", "attic", "--force").Lines(); !slices.Equal(slices.Sorted(slices.Values(named)), ids) {
		t.Errorf("it named %v, not %v", named, ids)
	}
	hosts[0].WaitStatus(func(s testnet.Status) bool { return !s.Ready && strings.Contains(s.Fault, "revoked") })
	expect(t, hosts[0].Run("list"), 1, "revoked")
	hosts[0].Process.Stop()
	expect(t, hosts[0].Launch().Process.Wait(), 2, "revoked")
}

func TestASecondAdminChangesASettingForAll(t *testing.T) {
	t.Parallel()
	peers := testnet.Cluster(t, 2)
	founder, second := peers[0], peers[1]
	exported := founder.Must("key", "export", "network")
	expect(t, exported, 0, "cannot be revoked")
	expect(t, second.Pipe(exported.Stdout, "key", "import", "network", "-"), 0, "now an admin")

	expect(t, second.Run("settings", "replicas", "many"), 2, "a number")
	prints(t, second.Run("settings", "replicas", "5"), "replicas\t5")
	prints(t, second.Run("settings", "replicas"), "replicas\t5")
	expect(t, second.Run("settings", "copies"), 2, `no setting "copies"`, "replicas")
	founder.WaitStatus(func(s testnet.Status) bool { return s.Replicas == 5 })
	if role := restart(second).Status().Role; role != "admin" {
		t.Errorf("after a restart it is a %s", role)
	}
}

func TestABackupKeepsTicketsKeysAndRevocations(t *testing.T) {
	t.Parallel()
	admin, file := testnet.Daemon(t), filepath.Join(t.TempDir(), "backup")
	admin.Must("key", "new", "alice")
	admin.Must("put", "page", "--as", "alice")
	valid, revoked := admin.Invite("--role", "reader"), admin.Invite("--label", "lost")
	admin.Must("revoke", "lost")
	keys := admin.Must("key", "list").Stdout
	admin.Must("backup", file)
	admin.Process.Stop()

	restored, visitor := testnet.NewPeer(t), testnet.NewPeer(t)
	restored.Must("restore", file)
	if got := restored.Must("key", "list").Stdout; got != keys {
		t.Errorf("the keys were %q, and are %q", keys, got)
	}
	addr := restored.Start().Addr()
	must(t, visitor.Lists([]string{"page"}, "--join", valid, "--join", addr))
	expect(t, visitor.Run("list", "--join", revoked, "--join", addr), 2, "revoked")
	restored.Must("delete", "page", "--as", "alice")
}

func TestOnePersonsDevicesAreOnePublisher(t *testing.T) {
	t.Parallel()
	laptop := testnet.NewPeer(t)
	alice := laptop.Must("key", "new", "alice").Lines()[0] // with no daemon
	laptop.Start()
	phone := testnet.Daemon(t, "--join", laptop.Invite("--role", "writer", "--prefix", "wiki/", "--as", "alice"))
	if s := phone.Status(); s.Publisher != alice || s.Role != "writer" {
		t.Fatalf("the phone is %+v", s)
	}
	expect(t, phone.Run("put", "elsewhere"), 1, `"wiki/"`)
	expect(t, laptop.Run("delete", "wiki/a", "--as", "alicia"), 2, "no key")

	laptop.Must("put", "wiki/own")
	must(t, laptop.Pipe("wiki/a\nwiki/b\nwiki/c\n", "import", "-", "--as", "alice").Err())
	phone.Must("put", "wiki/a", "edited")
	prints(t, laptop.Run("get", "wiki/a"), "wiki/a\tedited")

	must(t, phone.Pipe("wiki/a\nwiki/d\n", "import", "-", "--sync").Err())
	must(t, laptop.Lists([]string{"wiki/a", "wiki/d", "wiki/own"}))
	must(t, laptop.Pipe("wiki/e\n", "import", "-", "--sync", "--as", "alice").Err())
	must(t, laptop.Lists([]string{"wiki/e", "wiki/own"}))
	expect(t, phone.Run("delete", "--prefix", "wiki/"), 0, "1 withdrawn")
	phone.Must("put", "wiki/f")
	expect(t, laptop.Run("delete", "--prefix", "wiki/", "--as", "alice"), 0, "1 withdrawn")

	for _, flags := range [][]string{{"--if-absent"}, {"--ttl", "1m", "--keep-alive"}} {
		put := append([]string{"put", "wiki/g"}, flags...)
		expect(t, phone.Run(put...), 1, "within one peer")
		expect(t, laptop.Run(append(put, "--as", "alice")...), 1, "within one peer")
	}
	must(t, phone.Lists([]string{"wiki/own"}))
}

func TestAStrangerWithTheAddressGetsNothing(t *testing.T) {
	t.Parallel()
	p, stranger := testnet.Daemon(t, "--network", "photos"), testnet.NewPeer(t)
	p.Must("put", "a")
	expect(t, stranger.Run("list", "--network", "photos", "--join", p.Addr()), 1, "ticket")
	expect(t, stranger.Launch("--network", "photos", "--join", p.Addr()).Process.Wait(), 2, "ticket")
}

func TestThePrintedCommandMakesNoMemberWeakerThanTheNetwork(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--allow", "--writers"} {
		t.Run(flag, func(t *testing.T) {
			t.Parallel()
			founder, member := testnet.NewPeer(t), testnet.NewPeer(t)
			list := string(newPeerList(t, founder.Must("init").Lines()[0], member.Must("init").Lines()[0]))
			founder.Start(flag, list)
			founder.Process.WaitOutput(fmt.Sprintf("skipgraph daemon --join %s %s %s\n", founder.Addr(), flag, filepath.Base(list)))
			if result := member.Launch("--join", founder.Addr()).Process.Wait(); result.Code == 0 || !strings.Contains(result.Stderr, flag) {
				t.Errorf("with no list, a would-be host got %+v", result)
			}
			member.Start("--join", founder.Addr(), flag, list).WaitMembers(2)
		})
	}
}
