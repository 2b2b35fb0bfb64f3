package bootstrap

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/overlay"
)

// founders has a Config for each setting that is not the default.
func founders() map[string]Config {
	return map[string]Config{
		"owner":                 {Network: "photos", Owner: true},
		"replicas":              {Network: "photos", Replicas: 2},
		"bucket size":           {Network: "photos", Buckets: 16},
		"names under publisher": {Network: "photos", NamesUnderPublisher: true},
		"alphabet":              {Network: "photos", Options: []overlay.Option{overlay.WithAlphabet(4)}},
	}
}

// ownName is a name that a peer may publish under any settings.
func ownName(p *Peer) string { return p.Host().ID().String() + "/a" }

func wantSettings(t *testing.T, p *Peer, want overlay.Settings) {
	t.Helper()
	if got := p.Status().Settings; got != want {
		t.Fatalf("the settings are %+v, want %+v", got, want)
	}
}

func wantWrongConfig(t *testing.T, cfg Config, phrases ...string) {
	t.Helper()
	_, err := try(t, cfg)
	if wantError(t, err, phrases...); !errors.Is(err, ErrConfig) {
		t.Errorf("%v is no ErrConfig", err)
	}
}

func TestTheDefaultIsBuckets(t *testing.T) {
	t.Parallel()
	for _, cfg := range []Config{{}, {Hybrid: true}} {
		wantSettings(t, ready(t, cfg), overlay.Settings{Network: "default", Replicas: 3, BucketSize: 256, Alphabet: 2, Successors: 3})
	}
}

func TestAJoinerTakesTheSettingsOfALateMember(t *testing.T) {
	t.Parallel()
	for name, founder := range founders() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			late, addr := absent(t, founder)
			cfg := Config{Network: "photos", Join: addr, Dir: t.TempDir()}

			// It is stopped once while it waits.
			ctx, stop := context.WithCancel(t.Context())
			cfg.Listen, cfg.OnWait = loopback, func(string) { stop() }
			if p, err := Open(ctx, cfg); !errors.Is(err, context.Canceled) {
				t.Fatalf("with no member to ask, Open returned %v, %v", p, err)
			}

			waiting, opened := make(chan string, 100), make(chan error)
			cfg.OnWait = func(phrase string) { waiting <- phrase }
			var joiner *Peer
			go func() {
				var err error
				joiner, err = try(t, cfg)
				opened <- err
			}()
			if phrase := <-waiting; !strings.Contains(phrase, "waiting for the member") || !strings.Contains(phrase, "refused") {
				t.Errorf("the joiner said %q", phrase)
			}
			member := ready(t, late)
			must(t, <-opened)
			must(t, joiner.WaitReady(patient(t)))
			wantSettings(t, joiner, member.Status().Settings)
			put(t, joiner, ownName(joiner))
			eventuallyLists(t, member, ownName(joiner))
			if waiting := joiner.Waiting(); waiting != "" {
				t.Errorf("still %s", waiting)
			}
		})
	}
}

func TestANewPeerFoundsIfItsOwnAddressIsInTheList(t *testing.T) {
	t.Parallel()
	_, away := absent(t, Config{Network: "photos"})
	cfg := Config{Network: "photos", Replicas: 2, Host: newLoopbackHost(t)}
	cfg.Join = slices.Concat(away, addrOfHost(cfg.Host))
	p, err := try(t, cfg)
	must(t, err)
	put(t, p, "a")
	must(t, lists(t, ready(t, Config{Network: "photos", Join: cfg.Join}), "a"))
}

func TestALaterStartKeepsTheSettings(t *testing.T) {
	t.Parallel()
	for name, founder := range founders() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			founder.Dir = t.TempDir()
			first := ready(t, founder)
			joiner := Config{Join: addrOf(first), Host: newLoopbackHost(t), Datastore: datastore.NewMapDatastore()}
			second := ready(t, joiner)
			settings := first.Status().Settings
			must(t, errors.Join(second.Close(), first.Close()))

			joiner.Network = "photos"
			second, err := try(t, joiner)
			must(t, err)
			wantSettings(t, second, settings)
			first, err = try(t, Config{Dir: founder.Dir})
			must(t, err)
			wantSettings(t, first, settings)
		})
	}
}

func contents(t *testing.T, ds datastore.Datastore) map[string]string {
	rows := map[string]string{}
	for row, err := range datastore.QueryIter(t.Context(), ds, query.Query{}) {
		must(t, err)
		rows[row.Key] = string(row.Value)
	}
	return rows
}

func TestAContradictionIsRefusedAndChangesNothing(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		first, then Config
		want        []string
	}{
		{Config{}, Config{Owner: true}, []string{"hybrid placement", "drop --owner"}},
		{Config{Owner: true}, Config{Hybrid: true}, []string{"owner placement", "drop --hybrid"}},
		{Config{Owner: true}, Config{Buckets: 16}, []string{"owner placement", "drop --bucket-size"}},
		{Config{}, Config{Replicas: 5}, []string{"3 replicas", "drop --replicas"}},
		{Config{}, Config{NamesUnderPublisher: true}, []string{"drop --names-under-publisher"}},
	} {
		h, ds := newLoopbackHost(t), datastore.NewMapDatastore()
		c.first.Host, c.first.Datastore, c.then.Host, c.then.Datastore = h, ds, h, ds
		p := ready(t, c.first)
		put(t, p, "a")
		must(t, p.Close())
		before := contents(t, ds)
		wantWrongConfig(t, c.then, c.want...)
		if !maps.Equal(before, contents(t, ds)) {
			t.Errorf("%q: the datastore has changed", c.want)
		}
	}
}

func TestTheBucketSizeIsEachPeersOwn(t *testing.T) {
	t.Parallel()
	wantSize := func(cfg Config, want int) {
		t.Helper()
		p := ready(t, cfg)
		if got := p.Status().BucketSize; got != want {
			t.Errorf("the bucket size is %d, want %d", got, want)
		}
		eventuallyLists(t, p, "a")
		must(t, p.Close())
	}
	member, dir := ready(t, Config{Dir: t.TempDir(), Buckets: 16}), t.TempDir()
	put(t, member, "a")
	wantSize(Config{Join: addrOf(member)}, 16)
	wantSize(Config{Join: addrOf(member), Dir: dir, Buckets: 1}, 1)
	wantSize(Config{Join: addrOf(member), Dir: dir}, 1)
	wantSize(Config{Join: addrOf(member), Dir: dir, Buckets: 32}, 32)
}

func TestAPeerThatIsToldToJoinFoundsNoBucket(t *testing.T) {
	t.Parallel()
	cfg, _ := absent(t, Config{})
	gone := newLoopbackHost(t)
	cfg.Network, cfg.Join = overlay.DefaultNetwork, addrOfHost(gone)
	must(t, gone.Close())
	p, err := try(t, cfg)
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	if err := p.Put(ctx, "a", nil); !errors.Is(err, overlay.ErrPending) || p.Status().Buckets > 0 {
		t.Errorf("a put gave %v, with the status %+v", err, p.Status())
	}
}

func TestOptionsCannotChangeKeptSettings(t *testing.T) {
	t.Parallel()
	cfg, _ := absent(t, Config{})
	cfg.Options = []overlay.Option{overlay.WithAlphabet(4)}
	wantWrongConfig(t, cfg, "drop the Options")
}

func TestAStartThatFailsBindsNothing(t *testing.T) {
	t.Parallel()
	member, dir := ready(t, Config{Replicas: 2}), t.TempDir()
	wantWrongConfig(t, Config{Dir: dir, Join: addrOf(member), Owner: true}, "drop --owner")
	wantWrongConfig(t, Config{Dir: dir, Join: addrOf(member), Options: []overlay.Option{overlay.WithAlphabet(4)}}, "alphabet")

	// This one fails after it has opened the store.
	cfg := Config{Host: member.Host(), Datastore: datastore.NewMapDatastore()}
	_, err := try(t, cfg)
	wantError(t, err, "already has a node")
	cfg.Host = nil
	if got := ready(t, cfg).Status().Replicas; got != hybrid.DefaultReplicas {
		t.Errorf("founded with %d replicas", got)
	}
	wantSettings(t, ready(t, Config{Dir: dir, Join: addrOf(member)}), member.Status().Settings)
}

func TestOnlyAPeerWithNothingToLoseTakesOtherSettings(t *testing.T) {
	t.Parallel()
	member := ready(t, Config{Replicas: 2})
	idle, _ := absent(t, Config{Owner: true})
	wantSettings(t, ready(t, Config{Dir: idle.Dir, Network: "default", Join: addrOf(member)}), member.Status().Settings)

	dir := t.TempDir()
	p := ready(t, Config{Dir: dir, Owner: true})
	put(t, p, "a")
	must(t, p.Close())
	wantWrongConfig(t, Config{Dir: dir, Join: addrOf(member)}, "placement", "new data folder")
	wantWrongConfig(t, Config{Dir: dir, Network: "default", Join: addrOf(member)}, "placement", "new data folder")

	must(t, ready(t, Config{Dir: dir}).Leave(patient(t)))
	ready(t, Config{Dir: dir, Join: addrOf(member)})
	eventuallyLists(t, member, "a")
}

func TestAStoreWithNoRecordsCanLeaveBuckets(t *testing.T) {
	t.Parallel()
	member := ready(t, Config{Owner: true})
	idle, _ := absent(t, Config{})
	joiner := ready(t, Config{Dir: idle.Dir, Network: "default", Join: addrOf(member)})
	put(t, joiner, "a")
	eventuallyLists(t, member, "a")

	dir := t.TempDir()
	must(t, ready(t, Config{Dir: dir}).Leave(patient(t)))
	wantSettings(t, ready(t, Config{Dir: dir, Owner: true}), member.Status().Settings)
}

// released returns a copy of a folder that the last release's bootstrap.Open has left.
// testdata/released.go.txt says how each was made.
//
// All copies have one identity. So the copy forgets its port, and listens on a new one,
// which the peers of no other test know.
func released(t *testing.T, name string) string {
	dir := filepath.Join(t.TempDir(), name)
	must(t, os.CopyFS(dir, os.DirFS(filepath.Join("testdata", name))))
	path := filepath.Join(dir, "peer.json")
	text, err := os.ReadFile(path)
	must(t, err)
	var memory map[string]json.RawMessage
	must(t, json.Unmarshal(text, &memory))
	delete(memory, "ports")
	text, err = json.Marshal(memory)
	must(t, err)
	must(t, os.WriteFile(path, text, 0o600))
	return dir
}

// asDatastore turns a Config with Dir into one with the application's own datastore and host.
func asDatastore(t *testing.T, cfg Config) Config {
	f, err := folder.Dir(cfg.Dir).Open()
	must(t, err)
	t.Cleanup(func() { must(t, f.Close()) })
	cfg.Dir, cfg.Datastore, cfg.Host = "", f.Datastore(), newLoopbackHost(t, libp2p.Identity(f.Key()))
	return cfg
}

// giveUpOnTheOtherMember ends the upgrade of a store that remembers a member which never starts.
func giveUpOnTheOtherMember(t *testing.T, cfg Config) {
	p, err := try(t, cfg)
	must(t, err)
	must(t, p.WaitLinked(patient(t)))
	if _, partial := errors.AsType[*overlay.PartialError](lists(t, p)); !partial || p.Status().Ready || len(p.Status().Absent) != 1 {
		t.Errorf("it does not wait for the other member: %+v", p.Status())
	}
	_, err = p.Recover(patient(t))
	must(t, err)
	must(t, p.WaitReady(patient(t)))
	must(t, p.Close())
}

func TestWhatAReleaseStoredOpensWhole(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		same, contrary       Config
		replicas, bucketSize int
		names                []string
	}{
		"owner":       {Config{}, Config{Hybrid: true}, 0, 0, []string{"a", "c"}},
		"owner-empty": {Config{}, Config{Hybrid: true}, 0, 0, nil},
		"hashed":      {Config{Replicas: 2}, Config{Owner: true}, 2, overlay.DefaultBucketSize, []string{"a", "c"}},
		"buckets":     {Config{Buckets: 16}, Config{Owner: true}, 3, 16, []string{"a", "c"}},
	} {
		for form, shape := range map[string]func(*testing.T, Config) Config{
			"Dir": func(_ *testing.T, cfg Config) Config { return cfg }, "Datastore": asDatastore,
		} {
			t.Run(name+" as "+form, func(t *testing.T) {
				t.Parallel()
				bare := shape(t, Config{Network: "photos", Dir: released(t, name)})
				in := func(cfg Config) Config {
					cfg.Network, cfg.Dir, cfg.Datastore, cfg.Host = bare.Network, bare.Dir, bare.Datastore, bare.Host
					return cfg
				}
				wantWrongConfig(t, in(c.contrary), "placement")
				if name == "hashed" {
					giveUpOnTheOtherMember(t, in(c.same))
				}
				for _, cfg := range []Config{in(c.same), bare} {
					p := ready(t, cfg)
					wantSettings(t, p, overlay.Settings{Network: "photos", Replicas: c.replicas, BucketSize: c.bucketSize, Alphabet: 2, Successors: 3})
					eventuallyLists(t, p, c.names...)
					must(t, p.Close())
				}
			})
		}
	}
}

func TestAReleasedJoinerConvertsLikeItsFounder(t *testing.T) {
	t.Parallel()
	founder := Config{Network: "photos", Replicas: 2, Dir: released(t, "hashed")}
	key, err := folder.Dir(founder.Dir).Identity()
	must(t, err)
	id, err := peer.IDFromPrivateKey(key)
	must(t, err)
	joiner := Config{Join: []string{"/memory/1/p2p/" + id.String()}, Dir: released(t, "hashed-joiner")}
	wantWrongConfig(t, Config{Network: "photos", Replicas: 5, Dir: joiner.Dir}, "2 replicas")

	second, err := try(t, joiner) // while its contact is away
	must(t, err)
	founder.Join = addrOf(second)
	first := ready(t, founder)
	wantSettings(t, second, first.Status().Settings)
	eventuallyLists(t, second, "a", "c")
}

func TestAReleasedJoinerLearnsTheBucketSize(t *testing.T) {
	t.Parallel()
	founder, err := try(t, Config{Network: "photos", Replicas: 2, Buckets: 64, Dir: released(t, "hashed")})
	must(t, err)
	joiner, err := try(t, Config{Join: addrOf(founder), Dir: released(t, "hashed-joiner")})
	must(t, err)
	wantSettings(t, joiner, founder.Status().Settings)
	eventuallyLists(t, joiner, "a", "c")
}

func TestAReleasedJoinerStaysInItsNetworkWithoutItsContact(t *testing.T) {
	t.Parallel()
	p, err := try(t, Config{Dir: released(t, "hashed-joiner")})
	must(t, err)
	wantSettings(t, p, overlay.Settings{Network: "photos", Replicas: 2, BucketSize: overlay.DefaultBucketSize, Alphabet: 2, Successors: 3})
}

func TestAReleasedDaemonsFlagsBindItsFolder(t *testing.T) {
	t.Parallel()
	dir := released(t, "buckets")
	must(t, os.WriteFile(filepath.Join(dir, "settings.json"), []byte(`{"network": "photos", "buckets": 16}`), 0o600))
	wantWrongConfig(t, Config{Network: "photos", Dir: dir, Replicas: 2}, "3 replicas")
	if got := ready(t, Config{Network: "photos", Dir: dir}).Status().BucketSize; got != 16 {
		t.Errorf("the bucket size is %d", got)
	}
}

func TestADatastoreInOptionsIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	cfg := asDatastore(t, Config{Network: "photos", Dir: released(t, "owner")})
	before := contents(t, cfg.Datastore)
	hidden := Config{Network: "photos", Host: cfg.Host, Options: []overlay.Option{overlay.WithDatastore(cfg.Datastore)}}
	wantWrongConfig(t, hidden, "Config.Datastore")
	if !maps.Equal(before, contents(t, cfg.Datastore)) {
		t.Error("the datastore has changed")
	}
}

func TestANetworkNamedInOptionsKeepsItsPlacement(t *testing.T) {
	t.Parallel()
	p := ready(t, Config{Dir: released(t, "owner"), Options: []overlay.Option{overlay.WithNetwork("photos")}})
	wantSettings(t, p, overlay.Settings{Network: "photos", Alphabet: 2, Successors: 3})
	eventuallyLists(t, p, "a", "c")
}
