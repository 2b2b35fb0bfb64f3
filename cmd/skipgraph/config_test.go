package main

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/internal/node/folder"
)

func writeFile(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestFlagsOverruleTheEnvironmentAndThatTheFile(t *testing.T) {
	dir := t.TempDir()
	allow := writeFile(t, filepath.Join(dir, "allow.txt"), "")
	config := writeFile(t, filepath.Join(dir, "peer.toml"), "\ufeff"+strings.ReplaceAll(`# saved on Windows
network = "file"
replicas = 2
max-storage = "1kB"
max-ttl = "1h"
relay = true
allow = "allow.txt"
announce = ["/ip4/127.0.0.1/tcp/9"]
listen = [
  "/ip4/127.0.0.1/tcp/1",
  "/ip4/127.0.0.1/tcp/2",
]`, "\n", "\r\n"))
	for name, value := range map[string]string{
		"CONFIG": config, "NETWORK": "env", "MAX_STORAGE": "2kB", "ANNOUNCE": "/ip4/127.0.0.1/tcp/3", "REPLICAS": "", "ALOW": "x",
	} {
		t.Setenv(envPrefix+name, value)
	}
	var got folder.Settings
	var notes string
	flags := networkFlags(&got)
	flags.String("config", "", "")
	_ = flags.Parse([]string{"--network", "flag"})
	err := layers{flags: flags, check: func() error { return nil }, note: func(note string) { notes += note }, open: (&console{}).open}.load()
	want := folder.Settings{
		Network: "flag", MaxStorage: 2000, Announce: []string{"/ip4/127.0.0.1/tcp/3"}, Replicas: 2, MaxTTL: time.Hour, Relay: true,
		AllowFile: allow, Listen: []string{"/ip4/127.0.0.1/tcp/1", "/ip4/127.0.0.1/tcp/2"},
	}
	if err != nil || !reflect.DeepEqual(got, want) || !strings.Contains(notes, "ignoring SKIPGRAPH_ALOW") {
		t.Errorf("got %+v, %v and the notes %q", got, err, notes)
	}
}

// If one of these were accepted, the missing key would still keep the daemon from starting.
var daemonThatCannotStart = []string{"daemon", "--listen", "/ip4/127.0.0.1/tcp/0", "--psk", "absent.key"}

func TestAMistakeInTheFileNamesItsKeyAndLine(t *testing.T) {
	for line, want := range map[string]string{
		`alow = "a.txt"`:                "alow: unknown key",
		`max_storage = "1GB"`:           "write it as max-storage",
		`config = "other.toml"`:         "config: unknown key",
		`[daemon]`:                      "daemon: the file has no tables",
		`network = photos`:              "network = photos",
		`relay = false`:                 "relay",
		`network = ["a", "b"]`:          "network: it takes one value",
		`network = 1.10`:                "network: it takes a name",
		`hybrid = "no"`:                 "hybrid: it takes true or false",
		`replicas = 99`:                 "replicas: --replicas must be",
		`bucket-size = 1`:               "bucket-size: --bucket-size must be",
		`max-ttl = "7d"`:                "168h",
		`allow = ""`:                    "allow: --allow is empty",
		`allow = "absent.txt"`:          "allow: stat",
		`allow = 5`:                     "allow: it takes a file",
		`api = "127.0.0.1:99999"`:       "api: --api takes a host and a port",
		`dir = "~/data"`:                "dir: only a shell",
		`api-host = "http://index"`:     "not a host name",
		`join = "/ip4/127.0.0.1/tcp/1"`: "lacks its last part",
	} {
		config := writeFile(t, filepath.Join(t.TempDir(), "peer.toml"), "relay = true\n\n"+line+"\n")
		t.Setenv("SKIPGRAPH_DIR", "")
		var stderr strings.Builder
		status := run(t.Context(), append(daemonThatCannotStart, "--config", config), nil, nil, &stderr)
		if said := stderr.String(); status != exitUsage || !strings.Contains(said, "peer.toml: line 3: ") || !strings.Contains(said, want) {
			t.Errorf("%s: exit status %d and %q; want %q", line, status, said, want)
		}
	}
}

func TestAFileWithNoSettingsIsRefused(t *testing.T) {
	config := writeFile(t, filepath.Join(t.TempDir(), "peer.toml"), "# relay = true\n")
	if status, _, stderr := skipgraph(t, append(daemonThatCannotStart, "--config", config)...); status != exitUsage || !strings.Contains(stderr, "has no settings") {
		t.Errorf("exit status %d and %q", status, stderr)
	}
}

func TestAnEmptyVariableOpensNoNetwork(t *testing.T) {
	t.Setenv("SKIPGRAPH_ALLOW", "")
	if status, _, stderr := skipgraph(t, daemonThatCannotStart...); status != exitUsage || !strings.Contains(stderr, "SKIPGRAPH_ALLOW: --allow is empty") {
		t.Errorf("exit status %d and %q", status, stderr)
	}
}

func TestTheWayBackHasEverySetting(t *testing.T) {
	var saved folder.Settings
	const addr = "/ip4/127.0.0.1/tcp/1/p2p/12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA"
	flags := networkFlags(&saved)
	flags.VisitAll(func(flag *pflag.Flag) {
		samples := map[string]string{"bool": "true", "duration": "90s", "multiaddr": addr + "," + addr}
		if flags.Set(flag.Name, samples[flag.Value.Type()]) != nil || flag.Value.String() == "" {
			_ = flags.Set(flag.Name, "12345")
		}
	})
	var got folder.Settings
	if err := networkFlags(&got).Parse(strings.Fields(strings.ReplaceAll(strings.Join(flagsOf(saved), " "), "'", ""))); err != nil || !reflect.DeepEqual(got, saved) {
		t.Errorf("%q gave %+v, %v; want %+v", flagsOf(saved), got, err, saved)
	}
}
