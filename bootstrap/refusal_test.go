package bootstrap

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/pnet"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/node/p2phost"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func keyOf(b byte) pnet.PSK { return bytes.Repeat([]byte{b}, pskSize) }

func TestConfigMistakes(t *testing.T) {
	t.Parallel()
	const id = "/p2p/12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA"
	for want, cfg := range map[string]Config{
		"lacks its last part, /p2p/ and the peer's ID, as in /ip4/": {Join: []string{"/ip4/127.0.0.1/tcp/4001"}},
		"bootstrap address /ip4/127.0.0.1/tcp/4001 lacks":           {Network: "n", Bootstrap: []string{"/ip4/127.0.0.1/tcp/4001"}},
		"is not a multiaddress such as":                             {Join: []string{"127.0.0.1:4001"}},
		"has no address before":                                     {Join: []string{id}},
		"needs an IP address and a port":                            {Listen: []string{"/ip4/127.0.0.1"}},
		"cannot carry a pre-shared key":                             {PSK: keyOf(1), Join: []string{"/ip4/127.0.0.1/udp/1/quic-v1" + id}},
		"/udp/0: no transport":                                      {Listen: []string{"/ip4/127.0.0.1/udp/0"}},
		"/tcp/0/quic-v1: no transport":                              {Listen: []string{"/ip4/127.0.0.1/tcp/0/quic-v1"}},
		"must have 32":                                              {PSK: []byte("short")},
		"give one with --network":                                   {Discovery: &board{}},
		"a network name must be":                                    {Network: strings.Repeat("n", 1000)},
		"cannot be a relay":                                         {Client: true, Relay: true},
		"cannot read the list of peers":                             {AllowFile: filepath.Join(t.TempDir(), "none")},
	} {
		_, err := try(t, cfg)
		if wantError(t, err, want); !errors.Is(err, ErrConfig) {
			t.Errorf("%v is no ErrConfig", err)
		}
	}
}

func TestRefusalsSayWhatIsWrong(t *testing.T) {
	t.Parallel()
	open := ready(t, Config{Network: "photos", Owner: true})
	closed := ready(t, Config{Network: "photos", PSK: keyOf(1)})
	hybrid := ready(t, Config{Network: "photos", Hybrid: true})
	future := newLoopbackHost(t)
	future.SetStreamHandler("/skipgraph/99.0.0/hello", func(s network.Stream) { _ = s.Reset() })
	impostor := strings.Replace(addrOf(open)[0], open.Host().ID().String(), future.ID().String(), 1)

	for name, c := range map[string]struct {
		cfg  Config
		want []string
	}{
		"wrong key":      {Config{Join: addrOf(closed), PSK: keyOf(2)}, []string{"wrong key", "another pre-shared key", "--psk"}},
		"needless key":   {Config{Join: addrOf(open), PSK: keyOf(2)}, []string{"wrong key", "drop --psk"}},
		"no key":         {Config{Join: addrOf(closed), Network: "photos"}, []string{"no key", "pre-shared key", "--psk"}},
		"wrong name":     {Config{Join: addrOf(open), Network: "music"}, []string{"network name", `"photos"`, `"music"`}},
		"client's name":  {Config{Join: addrOf(open), Network: "music", Client: true}, []string{"network name"}},
		"placement":      {Config{Join: addrOf(open), Hybrid: true}, []string{"placement is owner there", "drop --hybrid"}},
		"replicas":       {Config{Join: addrOf(hybrid), Replicas: 5}, []string{"placement", "3 replicas", "5 replicas", "drop --replicas"}},
		"version":        {Config{Join: addrOfHost(future)}, []string{"protocol version 99.0.0"}},
		"another's port": {Config{Join: []string{impostor}}, []string{"wrong peer ID", open.Host().ID().String()}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c.cfg.OnWait = func(phrase string) {
				if strings.Contains(phrase, "let in") {
					t.Errorf("a final refusal was told as a wait too: %s", phrase)
				}
			}
			p, err := try(t, c.cfg)
			if err == nil { // the first look ended with no verdict
				err = p.WaitReady(patient(t))
			}
			wantError(t, err, c.want...)
			if lasts := name != "version"; errors.Is(err, ErrConfig) != lasts {
				t.Errorf("%v: want ErrConfig to be %t", err, lasts)
			}
		})
	}
}

func TestTheKeyIsBlamedOnlyOnProof(t *testing.T) {
	t.Parallel()
	serving := func(banner string) peer.AddrInfo {
		listener, err := manet.Listen(ma.StringCast(testnet.Loopback))
		must(t, err)
		t.Cleanup(func() { must(t, listener.Close()) })
		go func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				_, _ = io.WriteString(conn, banner)
				_ = conn.Close()
			}
		}()
		return peer.AddrInfo{Addrs: []ma.Multiaddr{listener.Multiaddr()}}
	}
	for name, c := range map[string]struct {
		info peer.AddrInfo
		key  pnet.PSK
	}{
		"neither has a key":  {infoOf(newLoopbackHost(t)), nil},
		"both have the same": {infoOf(newLoopbackHost(t, libp2p.PrivateNetwork(keyOf(1)))), keyOf(1)},
		"it hangs up":        {serving(""), keyOf(1)},
		"it is a mail relay": {serving("220 mail.example ESMTP is ready, and speaks no libp2p\r\n"), keyOf(1)},
	} {
		if err := p2phost.CheckKey(patient(t), c.info, c.key); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestPrivateNetwork(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "swarm.key")
	must(t, CreatePSK(path))
	if err := CreatePSK(path); !errors.Is(err, fs.ErrExist) {
		t.Errorf("a key was overwritten: %v", err)
	}
	psk, err := ReadPSK(path)
	must(t, err)
	first := ready(t, Config{PSK: psk})
	put(t, first, "a")
	must(t, lists(t, ready(t, Config{PSK: psk, Join: addrOf(first)}), "a"))

	must(t, os.WriteFile(path, []byte("hunter2\n"), 0o600))
	_, err = ReadPSK(path)
	wantError(t, err, "swarm.key", "--new-psk")
}

func writeList(t *testing.T, path string, lines ...string) string {
	must(t, os.WriteFile(path, []byte(strings.Join(lines, "\r\n")), 0o600))
	return path
}

func TestAllowList(t *testing.T) {
	t.Parallel()
	friend := Config{Dir: t.TempDir()}
	key, err := folder.Dir(friend.Dir).Identity()
	must(t, err)
	id, err := peer.IDFromPrivateKey(key)
	must(t, err)
	list := writeList(t, filepath.Join(t.TempDir(), "allow"), "\ufeff# friends", "", " "+id.String()+" # the laptop")
	member := ready(t, Config{AllowFile: list})
	put(t, member, "a")

	friend.Join = addrOf(member)
	_, err = try(t, friend)
	wantError(t, err, "refuses a host", "--allow")
	friend.AllowFile = writeList(t, filepath.Join(t.TempDir(), "allow"), member.Host().ID().String())
	must(t, lists(t, ready(t, friend), "a"))
	for _, client := range []bool{false, true} {
		_, err = try(t, Config{Join: addrOf(member), Client: client})
		wantError(t, err, "excluded")
	}
}

func TestDenyListIsReadAgain(t *testing.T) {
	for _, hybrid := range []bool{false, true} {
		t.Run(fmt.Sprint("hybrid=", hybrid), func(t *testing.T) {
			t.Parallel()
			list := writeList(t, filepath.Join(t.TempDir(), "deny"))
			first := ready(t, Config{DenyFile: list, Owner: !hybrid})
			second := ready(t, Config{DenyFile: list, Join: addrOf(first)})
			pest := ready(t, Config{Join: addrOf(first)})
			put(t, first, "a")
			put(t, pest, "b")
			put(t, second, "c")
			must(t, lists(t, first, "a", "b", "c"))

			writeList(t, list, pest.Host().ID().String(), "not an ID")
			wantError(t, first.ReloadLists(), "line 2", "not an ID")
			must(t, lists(t, first, "a", "b", "c"))

			writeList(t, list, pest.Host().ID().String())
			must(t, errors.Join(first.ReloadLists(), second.ReloadLists()))
			must(t, lists(t, first, "a", "c"))
			must(t, lists(t, second, "a", "c"))
			put(t, first, "d")
			for record := range pest.Range(patient(t)) {
				if record.Name == "d" {
					t.Error("the denied peer reads new records")
				}
			}
			brief, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			_ = pest.Put(brief, "e", nil) // it may succeed, in a graph of its own
			must(t, lists(t, first, "a", "c", "d"))
		})
	}
}
