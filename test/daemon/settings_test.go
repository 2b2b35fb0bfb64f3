package daemon_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// How flags, variables and files combine is tested in internal/program/settings.
// These tests are of what a running peer then does.

func writeFile(t *testing.T, path, text string) string {
	t.Helper()
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func newKey(t *testing.T, p *testnet.Peer) string {
	t.Helper()
	key := filepath.Join(t.TempDir(), "swarm.key")
	p.Must("init", "--new-psk", key)
	return key
}

func restart(p *testnet.Peer, flags ...string) *testnet.Peer {
	p.Process.Stop()
	return p.Start(flags...)
}

func savedSettings(t *testing.T, p *testnet.Peer) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(p.Dir, "settings.json"))
	must(t, err)
	return string(text)
}

func TestOnlyResetDropsAKeyOrAList(t *testing.T) {
	t.Parallel()
	// Each case returns the setting's file, and an attempt by a stranger whom that file keeps out.
	type attempt func(addr string) testnet.Result
	list := func(stranger *testnet.Peer) attempt {
		return func(addr string) testnet.Result { return stranger.Run("list", "--join", addr) }
	}
	for setting, prepare := range map[string]func(t *testing.T, p *testnet.Peer) (file string, try attempt, refusal string){
		"psk": func(t *testing.T, p *testnet.Peer) (string, attempt, string) {
			return newKey(t, p), list(testnet.NewPeer(t)), "private network"
		},
		"allow": func(t *testing.T, p *testnet.Peer) (string, attempt, string) {
			return string(newPeerList(t, p.Must("init").Lines()...)), list(testnet.NewPeer(t)), "excluded"
		},
		"deny": func(t *testing.T, _ *testnet.Peer) (string, attempt, string) {
			stranger := testnet.NewPeer(t)
			return string(newPeerList(t, stranger.Must("init").Lines()...)), func(addr string) testnet.Result {
				daemon := stranger.Launch("--client", "--join", addr).Process
				testnet.Eventually(t, testnet.Patience, func() error {
					if daemon.Running() && !strings.Contains(daemon.Stderr(), "ready\n") {
						return fmt.Errorf("neither in nor out: %s", daemon.Stderr())
					}
					return nil
				})
				if daemon.Running() {
					daemon.Stop()
				}
				return daemon.Wait()
			}, "excluded"
		},
		"writers": func(t *testing.T, p *testnet.Peer) (string, attempt, string) {
			return string(newPeerList(t, newID(t))), func(string) testnet.Result { return p.Run("put", "a") }, "list of writers"
		},
	} {
		t.Run(setting, func(t *testing.T) {
			t.Parallel()
			p := testnet.NewPeer(t)
			file, try, refusal := prepare(t, p)
			config := writeFile(t, filepath.Join(t.TempDir(), "peer.toml"), `network = "team"`)
			p.Start("--open", "--network", "team", "--"+setting, file)
			for _, flags := range [][]string{{"--network", "team", "--max-storage", "1GB"}, {"--network", "other"}, {"--config", config}} {
				if result := try(restart(p, flags...).Addr()); result.Code == 0 || !strings.Contains(result.Stderr, refusal) {
					t.Fatalf("after a restart with %v, the stranger got %+v", flags, result)
				}
			}
			p.Process.WaitOutput("keeping the saved --" + setting)
			must(t, try(restart(p, "--config", config, "--reset", setting).Addr()).Err())
		})
	}
}

func TestAFailedStartKeepsTheKeyThatThePeerOpenedWith(t *testing.T) {
	t.Parallel()
	for name, contactIsUp := range map[string]bool{"refused at once": true, "refused after a write": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			contact := testnet.Daemon(t, "--open", "--network", "team", "--listen", fixedAddress(t))
			p := testnet.Daemon(t, "--network", "team", "--join", contact.Addr())
			p.WaitMembers(2)
			p.Process.Stop()
			flags := []string{"--psk", newKey(t, p), "--max-storage", "2GB"}
			if contactIsUp {
				p.Launch(flags...)
			} else {
				contact.Process.Stop()
				p.Launch(flags...).Process.WaitOutput("waiting for the member")
				p.WaitStatus(func(s testnet.Status) bool { return s.NoQuorum > 0 })
				expect(t, p.Run("put", "secret"), exitPending)
				contact.Start()
			}
			expect(t, p.Process.Wait(), 2, "keeping the new --psk")
			if saved := savedSettings(t, p); !strings.Contains(saved, `"psk"`) || strings.Contains(saved, "2000000000") {
				t.Fatalf("it saved %s", saved)
			}
			expect(t, p.Launch().Process.Wait(), 2, "--psk")
			p.Start("--reset", "psk").WaitMembers(2)
		})
	}
}

func TestAKeyThatThePeerNeverOpenedWithIsNotKept(t *testing.T) {
	t.Parallel()
	contact, p := testnet.Daemon(t, "--open", "--network", "team"), testnet.NewPeer(t)
	expect(t, p.Launch("--join", contact.Addr(), "--psk", newKey(t, p)).Process.Wait(), 2)
	p.Start("--join", contact.Addr()).WaitMembers(2)
}

func TestAFlagChangesOnlyItsSetting(t *testing.T) {
	t.Parallel()
	founder := testnet.Daemon(t, "--network", "photos", "--max-ttl", "1h")
	joiner := testnet.Daemon(t, "--join", founder.Contact(), "--max-ttl", "1h")
	founder.Must("put", "kept", "--ttl", "1h")
	for _, p := range []*testnet.Peer{joiner, founder} {
		restart(p, "--max-storage", "2GB").WaitMembers(2)
		if network, saved := p.Status().Network, savedSettings(t, p); network != "photos" || !strings.Contains(saved, "2000000000") {
			t.Errorf("it is in the network %q, and saved %s", network, saved)
		}
		must(t, p.Lists([]string{"kept"}))
		expect(t, p.Run("put", "forever"), 1, "within 1h")
	}
}

func TestAJoinerTakesTheSettingsOfAMemberThatWasDown(t *testing.T) {
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		member := testnet.Daemon(t, append(founding, "--network", "photos", "--listen", fixedAddress(t))...)
		want, addr := member.Status(), member.Contact()
		member.Process.Stop()

		joiner := testnet.NewPeer(t).Launch("--network", "photos", "--join", addr)
		joiner.Process.WaitOutput("waiting for the member")
		// It may refuse the write for now, but may not settle on a placement in order to take it.
		var names []string
		if early := joiner.Run("put", "early", "--timeout", "1s"); early.Code == 0 {
			names = append(names, "early")
		} else {
			expect(t, early, 1, "waiting")
		}
		member.Start()
		joiner.WaitMembers(2)
		if got := joiner.Status(); got.Replicas != want.Replicas || got.BucketSize != want.BucketSize {
			t.Errorf("the joiner has %+v, and the member %+v", got, want)
		}
		joiner.Must("put", "late")
		must(t, member.Lists(append(names, "late")))
	})
}

func TestASavedSettingThatIsInTheWayIsNamed(t *testing.T) {
	t.Parallel()
	films, p := testnet.Daemon(t, "--open", "--network", "films"), testnet.Daemon(t, "--open", "--network", "photos", "--replicas", "2")
	p.Must("put", "kept")
	p.Process.Stop()
	before := savedSettings(t, p)
	refused := func(flags []string, phrases ...string) {
		t.Helper()
		expect(t, p.Launch(flags...).Process.Wait(), 2, append(phrases, "--reset", "earlier settings stay")...)
		if now := savedSettings(t, p); now != before {
			t.Fatalf("a failed start with %v changed the settings from %s to %s", flags, before, now)
		}
	}
	join := []string{"--join", films.Addr()}
	refused(join, `"films"`, "saved settings: --network, --open, --listen and --replicas")
	refused(append(join, "--reset", "network"), "drop --replicas", "saved settings: --open, --listen and --replicas")
	p.Start(append(join, "--reset", "network", "--reset", "replicas")...).WaitMembers(2)
	p.Process.Stop()

	before = savedSettings(t, p)
	refused([]string{"--network", "photos"}, `"films"`, "saved settings: --join, --open and --listen")
	must(t, p.Start("--network", "photos", "--reset", "join").Lists([]string{"kept"}))
	if s := p.Status(); s.Replicas != 2 {
		t.Errorf("back in its first network, it has %+v", s)
	}
}

func TestANetworkKeepsItsPlacement(t *testing.T) {
	t.Parallel()
	for founding, contradictions := range map[string][]string{
		"--owner":         {"--hybrid", "--buckets", "--replicas=2"},
		"--bucket-size=8": {"--owner", "--replicas=2"},
	} {
		t.Run(founding, func(t *testing.T) {
			t.Parallel()
			peers := testnet.Cluster(t, 2, founding)
			peers[0].Must("put", "kept")
			want, config := peers[0].Status(), writeFile(t, filepath.Join(t.TempDir(), "peer.toml"), "gateway = true")
			for _, p := range peers {
				p.Process.Stop()
				for _, flag := range contradictions {
					expect(t, p.Launch(flag).Process.Wait(), 2, `"default"`)
				}
				p.Start("--config", config).WaitMembers(2) // which has no word of the placement
				if got := p.Status(); got.Replicas != want.Replicas || got.BucketSize != want.BucketSize {
					t.Errorf("it resumed as %+v, and was founded as %+v", got, want)
				}
			}
			awaitSettled(t, peers, []string{"kept"})
		})
	}
}

func TestAnotherNetworkMayHaveAnotherPlacement(t *testing.T) {
	t.Parallel()
	p := testnet.Daemon(t, "--network", "photos", "--hybrid", "--replicas", "2")
	if s := restart(p, "--network", "music", "--owner").Status(); s.Placement != "owner" {
		t.Errorf("it founded %+v", s)
	}
}

func TestTheBucketSizeIsLearnedUnlessItIsGiven(t *testing.T) {
	t.Parallel()
	peers := testnet.Cluster(t, 2, "--open", "--bucket-size", "8")
	if status := peers[1].Must("status").Stdout; !strings.Contains(status, "hybrid, 3 replicas, in buckets of up to 8 records") {
		t.Errorf("the joiner's status is\n%s", status)
	}
	other := testnet.Daemon(t, "--join", peers[0].Addr(), "--bucket-size", "9")
	if other.WaitMembers(3); other.Status().BucketSize != 9 {
		t.Errorf("a joiner with a size of its own has %+v", other.Status())
	}
	if s := restart(peers[1], "--bucket-size", "10").Status(); s.BucketSize != 10 {
		t.Errorf("after a restart with another size it has %+v", s)
	}
}

func TestSavedSettingsThatCannotBeReadStopTheDaemon(t *testing.T) {
	t.Parallel()
	p := testnet.NewPeer(t)
	p.Must("init")
	path, config := filepath.Join(p.Dir, "settings.json"), writeFile(t, filepath.Join(t.TempDir(), "peer.toml"), "gateway = true")
	for text, cause := range map[string]string{`{"alow":"/etc/allow"}`: `"alow"`, `{"psk":"/etc/sw`: "damaged"} {
		writeFile(t, path, text)
		for _, flags := range [][]string{nil, {"--network", "photos"}, {"--config", config}, {"--reset", "psk"}} {
			expect(t, p.Launch(flags...).Process.Wait(), 2, cause, path)
		}
		if now := savedSettings(t, p); now != text {
			t.Errorf("the settings became %q", now)
		}
	}
	expect(t, p.Run("backup", path), 1, "part of the data folder")
}

func TestAKeyFileThatHasGoneStopsTheDaemon(t *testing.T) {
	t.Parallel()
	p := testnet.NewPeer(t)
	key := newKey(t, p)
	p.Start("--psk", key).Process.Stop()
	must(t, os.Remove(key))
	expect(t, p.Launch().Process.Wait(), 2, key, "--psk")
}

func TestACommandThatJoinsByItselfLeavesTheFolderAlone(t *testing.T) {
	t.Parallel()
	open, private := testnet.Daemon(t, "--open", "--network", "films"), testnet.NewPeer(t)
	open.Must("put", "a")
	private.Start("--network", "team", "--psk", newKey(t, private))
	before := savedSettings(t, private)
	must(t, private.Lists([]string{"a"}, "--join", open.Addr()))
	if now := savedSettings(t, private); now != before {
		t.Errorf("the settings changed from %s to %s", before, now)
	}
}

func TestAListenAddressWithNoTransportIsAWrongSetting(t *testing.T) {
	t.Parallel()
	expect(t, testnet.NewPeer(t).Launch("--listen", "/ip4/127.0.0.1/udp/0").Process.Wait(), 2, "no transport", "quic-v1")
}
