package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func writeFile(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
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
		`bucket-size = 0`:               "bucket-size: --bucket-size must be",
		`buckets = false`:               "always has buckets",
		`timeout = "0s"`:                "positive",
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

func TestAPathInTheFileIsRelativeToIt(t *testing.T) {
	dir := t.TempDir()
	config := writeFile(t, filepath.Join(dir, "peer.toml"), "dir = 'data'\npsk = 'no.key'")
	key := writeFile(t, filepath.Join(dir, "no.key"), "no key")
	t.Setenv("SKIPGRAPH_DIR", "")
	var stderr strings.Builder
	status := run(t.Context(), []string{"daemon", "--listen", "/ip4/127.0.0.1/tcp/0", "--config", config}, nil, nil, &stderr)
	if status != exitUsage || !strings.Contains(stderr.String(), key+" is not a pre-shared key") {
		t.Errorf("exit status %d and %q", status, stderr.String())
	}
}
