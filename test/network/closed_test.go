package network

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func wantRefusal(t *testing.T, result testnet.Result, code int, phrase string) {
	t.Helper()
	if result.Code != code || !strings.Contains(result.Stderr, phrase) {
		t.Errorf("exit status %d, want %d and %q:\n%s", result.Code, code, phrase, result.Stderr)
	}
}

func TestAPrivateNetworkSaysWhyItRefuses(t *testing.T) {
	t.Parallel()
	key, otherKey := filepath.Join(t.TempDir(), "swarm.key"), filepath.Join(t.TempDir(), "swarm.key")
	member, visitor := testnet.NewPeer(t), testnet.NewPeer(t)
	member.Must("init", "--new-psk", key)
	visitor.Must("init", "--new-psk", otherKey)
	member.Start("--network", "photos", "--psk", key).Must("put", "a")
	addr := member.Addr()
	must(t, visitor.Lists([]string{"a"}, "--join", addr, "--psk", key))

	wantRefusal(t, visitor.Run("list", "--join", addr), 1, "no key")
	for phrase, flags := range map[string][]string{
		"wrong key":    {"--psk", otherKey},
		"network name": {"--psk", key, "--network", "music"},
		"placement":    {"--psk", key, "--owner"},
	} {
		wantRefusal(t, visitor.Launch(append(flags, "--join", addr)...).Process.Wait(), 2, phrase)
	}
	// None of the mistakes has marked the folder.
	must(t, visitor.Start("--join", addr, "--psk", key).Lists([]string{"a"}))
}

func TestTheAllowListIsReadAgainOnHangup(t *testing.T) {
	t.Parallel()
	list, friend := filepath.Join(t.TempDir(), "allow"), testnet.NewPeer(t)
	friendsList := list + "-of-friend"
	must(t, os.WriteFile(list, []byte(friend.Must("init").Stdout), 0o600))
	member := testnet.Daemon(t, "--allow", list)
	member.Must("put", "a")
	must(t, os.WriteFile(friendsList, []byte(member.Status().ID), 0o600))
	friend.Start("--join", member.Addr(), "--allow", friendsList).Must("put", "b")
	must(t, member.Lists([]string{"a", "b"}))
	wantRefusal(t, testnet.NewPeer(t).Run("list", "--join", member.Addr()), 1, "excluded")

	must(t, os.WriteFile(list, nil, 0o600))
	member.Process.Signal(syscall.SIGHUP)
	member.Process.WaitOutput("read the allow and deny lists again")
	must(t, member.Lists([]string{"a"}))
}
