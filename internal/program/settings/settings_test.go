package settings

import (
	"encoding/json"
	"errors"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/internal/node/folder"
)

const member = "/ip4/127.0.0.1/tcp/1/p2p/12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// start is what a daemon is told. Flags and variables are separated by spaces.
type start struct{ flags, variables, file string }

func (s start) load(t *testing.T) (_ Given, notes []string, _ error) {
	t.Helper()
	set, args := pflag.NewFlagSet("daemon", pflag.ContinueOnError), strings.Fields(s.flags)
	flags := DaemonFlags(set)
	if s.file != "" {
		args = append(args, "--config", "peer.toml")
	}
	must(t, set.Parse(args))
	var environment []string
	for variable := range strings.FieldsSeq(s.variables) {
		environment = append(environment, envPrefix+variable)
	}
	given, err := flags.Load(Sources{
		Environment: environment, SetOther: set.Set, Note: func(note string) { notes = append(notes, note) },
		Open: func(string) (io.ReadCloser, error) { return io.NopCloser(strings.NewReader(s.file)), nil },
	})
	return given, notes, err
}

func (s start) given(t *testing.T) Given {
	t.Helper()
	given, _, err := s.load(t)
	must(t, err)
	return given
}

func valuesOf(t *testing.T, flags string) Values {
	t.Helper()
	return start{flags: flags}.given(t).Over(nil)
}

// savedText returns what a folder would hold, on one line.
func savedText(t *testing.T, v Values) string {
	t.Helper()
	dir := folder.Dir(t.TempDir())
	must(t, v.Save(dir))
	saved, err := dir.Settings()
	must(t, err)
	text, err := json.Marshal(saved)
	must(t, err)
	return string(text)
}

func folderWith(t *testing.T, text string) folder.Dir {
	t.Helper()
	dir := folder.Dir(t.TempDir())
	must(t, os.WriteFile(dir.SettingsPath(), []byte(text), 0o600))
	return dir
}

func TestWhatAStartMakesOfTheSavedSettings(t *testing.T) {
	const closed = "--psk k --allow a --deny d --writers w "
	const dht = "--bootstrap " + member + " --dht-client "
	for name, c := range map[string]struct {
		saved string
		start start
		want  string
	}{
		"nothing given":              {closed + "--network a --relay", start{}, closed + "--network a --relay"},
		"a flag":                     {closed + "--network a", start{flags: "--max-ttl 1h"}, closed + "--network a --max-ttl 1h"},
		"a variable":                 {"--network a --max-ttl 1h", start{variables: "MAX_TTL=2h"}, "--network a --max-ttl 2h"},
		"an empty variable":          {"--max-ttl 1h --api-host h", start{variables: "MAX_TTL= API_HOST="}, "--max-ttl 1h --api-host h"},
		"another network and member": {closed + "--network a", start{flags: "--network b --join " + member}, closed + "--network b --join " + member},
		"a list":                     {"--api-host a --api-host b", start{flags: "--api-host c,d --api-host e"}, "--api-host c,d,e"},
		"an empty list":              {"--api-host a", start{flags: "--api-host="}, ""},
		"a default":                  {"--relay --max-ttl 1h --api :80", start{flags: "--relay=false --max-ttl 0 --api 127.0.0.1:0"}, ""},
		"a reset":                    {closed + "--relay", start{flags: "--reset psk --reset deny,relay"}, "--allow a --writers w"},
		"a reset of nothing":         {"--relay", start{flags: "--reset psk"}, "--relay"},

		"a file":              {closed + "--network a --relay", start{file: "gateway = true"}, closed + "--gateway"},
		"a file and a reset":  {closed, start{flags: "--reset psk", file: "gateway = true"}, "--allow a --deny d --writers w --gateway"},
		"an empty list there": {"--join " + member, start{file: "join = []"}, ""},
		"flags, then variables, then the file": {
			"", start{"--network flag", "NETWORK=variable MAX_STORAGE=2kB", "network = 'file'\nmax-storage = '1kB'\nreplicas = 2"},
			"--network flag --max-storage 2000 --replicas 2",
		},
		"a file from Windows": {"", start{file: "\ufeff# a comment\r\napi-host = [\r\n 'a',\r\n 'b',\r\n]\r\n"}, "--api-host a,b"},

		"owner after hybrid":          {"--hybrid --replicas 2 --bucket-size 8 --lan", start{flags: "--owner"}, "--owner --lan"},
		"owner over a file":           {"", start{flags: "--owner", file: "buckets = true"}, "--owner"},
		"replicas after owner":        {"--owner", start{flags: "--replicas 2"}, "--replicas 2"},
		"buckets after owner":         {"--owner", start{flags: "--buckets"}, "--hybrid"},
		"buckets keep their size":     {"--bucket-size 8", start{flags: "--buckets"}, "--hybrid --bucket-size 8"},
		"not owner":                   {"--replicas 2", start{flags: "--owner=false"}, "--replicas 2"},
		"not public":                  {dht + "--public --lan", start{flags: "--public=false"}, "--lan"},
		"a reset of public":           {dht + "--public --lan", start{flags: "--reset public"}, "--lan"},
		"a reset, and another DHT":    {"--public", start{flags: dht + "--reset public"}, dht},
		"not public, but another DHT": {"--public", start{flags: dht + "--public=false"}, dht},
	} {
		t.Run(name, func(t *testing.T) {
			saved, given := valuesOf(t, c.saved), c.start.given(t)
			before := savedText(t, saved)
			got, want := savedText(t, given.Over(saved)), savedText(t, valuesOf(t, c.want))
			if got != want || given.Changes(saved) != (want != before) {
				t.Errorf("got %s, which counts as a change: %t; want %s", got, given.Changes(saved), want)
			}
			if after := savedText(t, saved); after != before {
				t.Errorf("the saved settings became %s", after)
			}
		})
	}
}

func TestMistakesAreRefused(t *testing.T) {
	mistakes := map[start]string{
		{flags: "--owner --bucket-size 8"}:         "--owner and --bucket-size contradict",
		{variables: "OWNER=true BUCKETS=true"}:     "contradict",
		{variables: "RELAY=yes"}:                   "SKIPGRAPH_RELAY: --relay takes true or false",
		{variables: "RESET=psk"}:                   "only a flag",
		{flags: "--reset max_ttl"}:                 "write it as max-ttl",
		{flags: "--reset="}:                        "unknown key",
		{flags: "--reset psk --psk k"}:             "also given",
		{flags: "--reset psk", variables: "PSK=k"}: "SKIPGRAPH_PSK",
		{flags: "--reset lan", file: "lan = true"}: "also given",
		{flags: "--max-records-per-publisher -1"}:  "negative",
		{flags: "--listen="}:                       "not a multiaddress",
		{file: "# relay = true"}:                   "has no settings",
	}
	for _, name := range []string{"psk", "allow", "deny", "writers", "network"} {
		mistakes[start{flags: "--" + name + "="}] = "--" + name + " is empty"
		mistakes[start{variables: strings.ToUpper(name) + "="}] = variableOf(name) + ": --" + name + " is empty"
		mistakes[start{file: name + " = ''"}] = "--" + name + " is empty"
	}
	mistakes[start{file: "psk = []"}] = "one value"
	for s, want := range mistakes {
		if _, _, err := s.load(t); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gave %v; want %q", s, err, want)
		}
	}
}

func TestNotes(t *testing.T) {
	_, notes, err := start{variables: "ALOW=x"}.load(t)
	if must(t, err); len(notes) != 1 || !strings.Contains(notes[0], "ignoring SKIPGRAPH_ALOW") {
		t.Errorf("a misspelt variable gave %q", notes)
	}
	given, saved := start{file: "hybrid = false\nlan = true\nmax-ttl = '1h'"}.given(t), valuesOf(t, "--psk k --relay --lan")
	want := []string{"keeping the saved --psk", "--hybrid=false only", "changing the saved settings: --max-ttl", "returning to the default: --relay"}
	if got := given.Notes(saved); !slices.EqualFunc(got, want, strings.HasPrefix) {
		t.Errorf("the notes are %q", got)
	}
	if got := given.Inherited(saved); !slices.Equal(got, []string{"--psk"}) {
		t.Errorf("it inherits %q", got)
	}
}

// everySetting is a settings.json of format 1 with each of its keys. Users have such files.
const everySetting = `{
	"network": "photos", "join": ["` + member + `"], "listen": ["/ip4/127.0.0.1/tcp/2"], "announce": ["/ip4/127.0.0.1/tcp/3"],
	"bootstrap": ["` + member + `"], "tls_cert": "/cert", "tls_key": "/key", "hybrid": true, "replicas": 2, "client": true,
	"public": true, "lan": true, "relay": true, "gateway": true, "dht_client": true, "buckets": 32, "no_buckets": true,
	"psk": "/psk", "allow": "/allow", "deny": "/deny", "writers": "/writers", "names_under_publisher": true,
	"max_records_per_publisher": 5, "max_storage": 2000, "max_ttl": 90000000000,
	"api": "127.0.0.1:80", "api_origins": ["http://a"], "api_hosts": ["b"]
}`

func TestFormat1KeepsItsMeaning(t *testing.T) {
	if filepath.Separator != '/' {
		t.Skip("the paths are those of Unix")
	}
	saved, err := Saved(folderWith(t, everySetting))
	must(t, err)
	want := valuesOf(t, `--network photos --join `+member+` --listen /ip4/127.0.0.1/tcp/2 --announce /ip4/127.0.0.1/tcp/3
		--bootstrap `+member+` --tls-cert /cert --tls-key /key --hybrid --replicas 2 --client
		--public --lan --relay --gateway --dht-client --bucket-size 32
		--psk /psk --allow /allow --deny /deny --writers /writers --names-under-publisher
		--max-records-per-publisher 5 --max-storage 2kB --max-ttl 90s --api 127.0.0.1:80 --api-origin http://a --api-host b`)
	if !reflect.DeepEqual(saved, want) {
		t.Errorf("loaded %s, want %s", savedText(t, saved), savedText(t, want))
	}
}

func TestSavedSettingsAreUnderstoodWhollyOrRefused(t *testing.T) {
	unreadable := folder.Dir(t.TempDir())
	must(t, os.Mkdir(unreadable.SettingsPath(), 0o700))
	folders := map[folder.Dir]string{unreadable: "unreadable"}
	if dangling := folder.Dir(t.TempDir()); os.Symlink("absent", dangling.SettingsPath()) == nil {
		folders[dangling] = "unreadable"
	}
	for text, want := range map[string]string{
		``: "damaged", `null`: "damaged", `{"psk": "/k"`: "damaged", `{} {"psk": "/k"}`: "damaged",
		`{"pks": "/k"}`: `"pks"`, `{"psk": ["/k"]}`: "wrong type", `{"replicas": 99}`: "from 1 to 16",
	} {
		folders[folderWith(t, text)] = want
	}
	for dir, want := range folders {
		_, err := Saved(dir)
		if _, lasts := errors.AsType[*Error](err); !lasts || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), dir.SettingsPath()) {
			t.Errorf("got %v; want %q", err, want)
		}
	}
}

// A new row needs no test of its plumbing: this one covers it.
func TestEverySettingIsSavedAndReachesTheConfig(t *testing.T) {
	key := filepath.Join(t.TempDir(), "key")
	must(t, os.WriteFile(key, []byte("/key/swarm/psk/1.0.0/\n/base16/\n"+strings.Repeat("0", 64)), 0o600))
	samples := []string{"true", "5", "90s", "127.0.0.1:80", "http://a", member}
	unset, err := Values{}.Config()
	must(t, err)
	keys := map[string]bool{}
	for _, s := range distinct() {
		for _, name := range []string{s.partOf, s.excludes} {
			if name != "" && lookup(name) == nil {
				t.Errorf("%s refers to %q, which is no setting", s.name, name)
			}
		}
		if keys[s.savedKey()] || s.protects && !s.value.shape().required {
			t.Errorf("%s shares its saved key, or protects the peer and may be empty", s.name)
		}
		keys[s.savedKey()] = true

		values := Values{}
		for _, sample := range append(samples, key) {
			if value, err := s.parse([]string{sample}); err == nil {
				values.set(s, value)
			}
		}
		dir := folder.Dir(t.TempDir())
		must(t, values.Save(dir))
		loaded, err := Saved(dir)
		if must(t, err); len(values) != 1 || !reflect.DeepEqual(loaded, values) {
			t.Errorf("%s: saved %s, and loaded %s", s.name, values[s], loaded[s])
		}
		cfg, err := loaded.Config()
		if must(t, err); reflect.DeepEqual(cfg, unset) {
			t.Errorf("%s changes nothing", s.name)
		}
	}
}

func TestAZeroThatIsNotTheDefaultIsSavedAndUsed(t *testing.T) {
	byDefault, zero := valuesOf(t, "--rebalance-after 5m --recover-after 0"), valuesOf(t, "--rebalance-after 0")
	if len(byDefault) > 0 || savedText(t, zero) != `{"rebalance_after":0}` {
		t.Errorf("the defaults are saved as %v, and a zero as %s", byDefault, savedText(t, zero))
	}
	if cfg, err := zero.Config(); err != nil || len(cfg.Options) != 1 {
		t.Errorf("a zero gives %d options, %v", len(cfg.Options), err)
	}
}
