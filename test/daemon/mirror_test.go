package daemon_test

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

var nextSince = regexp.MustCompile(`--since (\S+)`)

// shows demands each of the phrases in the peer's status.
func shows(t *testing.T, p *testnet.Peer, phrases ...string) {
	t.Helper()
	status := p.Must("status").Stdout
	for _, phrase := range phrases {
		if !strings.Contains(status, phrase) {
			t.Errorf("no %q in:\n%s", phrase, status)
		}
	}
}

// resumeOffline starts a daemon that may never get ready.
func resumeOffline(p *testnet.Peer, flags ...string) {
	p.Launch(flags...).WaitStatus(func(s testnet.Status) bool { return s.Kind != "unknown" })
}

func TestAMirrorSaysWhatChangedAcrossARestart(t *testing.T) {
	underEachPlacement(t, func(t *testing.T, founding ...string) {
		host := testnet.Daemon(t, founding...)
		deal(t, []*testnet.Peer{host}, []string{"a, b/1", "a, b/2", "a, b/3", "c/1", "other"})
		laptop := testnet.Daemon(t, "--join", host.Contact(), "--client", "--mirror", "a, b/", "--mirror", "c/")
		laptop.Must("status", "--wait")
		shows(t, laptop, "mirrored     4 records", "a, b/: in step", "c/: in step")
		expect(t, laptop.Run("get", "--local", "c/1"), 0, "last in step")
		expect(t, laptop.Run("get", "--local", "c/2"), 4, "last in step")
		expect(t, laptop.Run("list", "--local"), 1, `ask within "a, b/" or "c/"`, "--mirror")
		cursor := nextSince.FindStringSubmatch(laptop.Must("changes", "a, b/").Stderr)[1]

		laptop.Process.Stop()
		away := time.Now()
		host.Must("put", "a, b/2", "new")
		host.Must("delete", "a, b/3")
		laptop.Start().Must("status", "--wait")
		for _, since := range []string{cursor, away.Format(time.RFC3339Nano)} {
			changes := laptop.Must("changes", "a, b/", "--since", since)
			if got := slices.Sorted(slices.Values(changes.Lines())); !slices.Equal(got, []string{"delete\ta, b/3", "put\ta, b/2\tnew"}) {
				t.Errorf("since %s: %q", since, got)
			}
			if again := laptop.Must("changes", "a, b/", "--since", nextSince.FindStringSubmatch(changes.Stderr)[1]); again.Stdout != "" {
				t.Errorf("its cursor gave %q", again.Stdout)
			}
		}

		laptop.Process.Stop()
		expect(t, laptop.Start("--reset", "mirror").Run("list", "c/", "--local"), 1, "it has no mirror")
	})
}

func TestAMirrorThatDoesNotFitSaysSo(t *testing.T) {
	t.Parallel()
	host := testnet.Daemon(t)
	deal(t, []*testnet.Peer{host}, numbered(200))
	laptop := testnet.Daemon(t, "--join", host.Contact(), "--client", "--mirror", "", "--max-storage", "10kB")
	laptop.Must("status", "--wait")
	shows(t, laptop, "does not fit", "--max-storage")
	expect(t, laptop.Run("list", "--local"), 3, "does not fit")
}

func TestADaemonWorksOfflineAndDeliversLater(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"client": {"--client"}, "member": nil} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hosts := testnet.Cluster(t, 2)
			hosts[0].Must("put", "theirs", "1")
			laptop := testnet.Daemon(t, append(flags, "--join", hosts[0].Contact(), "--mirror", "")...)
			laptop.Must("status", "--wait")
			for _, p := range append(hosts, laptop) {
				p.Process.Kill()
			}

			resumeOffline(laptop)
			must(t, laptop.Lists([]string{"theirs"}, "--local"))
			expect(t, laptop.Run("put", "mine", "2"), 6, "stored here")
			shows(t, laptop, "1 pending write\n             mine")
			listing, export := laptop.Run("list", "--json"), laptop.Run("export")
			if lines := listing.Lines(); listing.Code != 3 || len(lines) != 3 || !strings.Contains(lines[2], `"partial":true`) {
				t.Errorf("a plain listing gave %+v", listing)
			}
			if export.Code != 3 || !strings.Contains(export.Stdout, `"count":2,"complete":false`) {
				t.Errorf("an export gave %+v", export)
			}
			expect(t, laptop.Pipe("a", "import", "-", "--sync"), 3, "partial")

			for _, p := range hosts {
				p.Launch()
			}
			testnet.Eventually(t, testnet.Patience, func() error { return hosts[0].Lists([]string{"mine", "theirs"}) })
			hosts[0].Must("put", "unlisted")
			expect(t, hosts[0].Pipe(listing.Stdout, "import", "-", "--sync"), 1, "line 3", "incomplete")
			hosts[0].Must("get", "unlisted")
			expect(t, hosts[0].Pipe(export.Stdout, "import", "--signed", "-"), 0, "it is partial", "imported 2 records")
		})
	}
}

// publishAsThree has three hosts publish one name, and others. It returns all that they then list.
func publishAsThree(t *testing.T, hosts []*testnet.Peer) (listing string) {
	t.Helper()
	deal(t, hosts, numbered(100))
	for i, p := range hosts {
		p.Must("put", "shared", string(rune('a'+i)))
	}
	must(t, hosts[0].Pipe(`{"name_base64":"/w==","value_base64":"/gA="}`, "import", "-").Err())
	hosts[0].Must("delete", "name/000000")
	return hosts[0].Must("list", "--json").Stdout
}

func listsAgain(t *testing.T, p *testnet.Peer, want string) {
	t.Helper()
	if got := p.Must("list", "--json").Stdout; got != want {
		t.Errorf("it lists\n%s\nin place of\n%s", got, want)
	}
}

func TestAnExportKeepsPublishersWhereAListingMergesThem(t *testing.T) {
	t.Parallel()
	hosts := testnet.Cluster(t, 3, "--network", "photos")
	listing := publishAsThree(t, hosts)
	if note := hosts[1].Must("export", "out.jsonl").Stderr; !strings.Contains(note, "export > FILE") {
		t.Errorf("an export that is given a file for its prefix says %q", note)
	}
	export := hosts[1].Must("export").Stdout
	expect(t, hosts[1].Pipe(export, "import", "--signed", "-"), 1, "only from an admin")

	other := testnet.Daemon(t, "--network", "photos")
	lines := strings.SplitAfter(export, "\n")
	for text, fault := range map[string]string{
		strings.Join(lines[:50], ""):                             "line 50: the export is cut off",
		strings.Replace(export, "name/000099", "name/100099", 1): "line 101",
		strings.Replace(export, "photos", "films", 1):            "line 1",
	} {
		expect(t, other.Pipe(text, "import", "--signed", "-"), 1, "nothing was stored", fault)
	}
	expect(t, other.Pipe(export, "import", "-"), 1, "--signed")
	expect(t, other.Pipe(export, "import", "--signed", "--dry-run", "-"), 0, "genuine")
	listsAgain(t, other, "")
	saved := writeFile(t, t.TempDir()+"/photos.jsonl", "\xef\xbb\xbf"+strings.ReplaceAll(export, "\n", "\r\n"))
	expect(t, other.Run("import", "--signed", saved), 0, "103 records and 1 tombstone")
	listsAgain(t, other, listing)

	expect(t, other.Pipe(hosts[0].Must("list", "shared", "--json").Stdout, "import", "-"), 0, "1 stored, 2 merged", `"shared"`, "--signed")
}

func TestOneMirrorOutlivesEveryHostsDisk(t *testing.T) {
	t.Parallel()
	hosts := testnet.Cluster(t, 3, smallBuckets...)
	spare := testnet.Daemon(t, "--join", hosts[0].Invite(), "--client", "--mirror", "")
	must(t, spare.Pipe(hosts[0].Must("key", "export", "network").Stdout, "key", "import", "network", "-").Err())
	listing := publishAsThree(t, hosts)
	spare.Must("status", "--wait")
	for _, p := range hosts {
		p.Process.Kill()
		must(t, os.RemoveAll(p.Dir))
	}

	t.Log("with no key, an export fills a new network of the same name")
	anew := testnet.Daemon(t)
	must(t, anew.Pipe(spare.Must("export", "--local").Stdout, "import", "--signed", "-").Err())
	listsAgain(t, anew, listing)

	t.Log("with it, the network itself goes on")
	spare.Process.Stop()
	resumeOffline(spare, "--client=false")
	spare.Must("recover")
	listsAgain(t, spare, listing)
	hosts = nil
	for range 3 {
		hosts = append(hosts, testnet.Daemon(t, "--join", spare.Invite()))
	}
	spare.Must("leave")
	listsAgain(t, hosts[0], listing)
}

func TestAReadersMirrorKeepsWhatTheNetworkHasLost(t *testing.T) {
	t.Parallel()
	host, names := testnet.Daemon(t), numbered(20)
	deal(t, []*testnet.Peer{host}, names)
	admin := testnet.Daemon(t, "--join", host.Invite(), "--client")
	must(t, admin.Pipe(host.Must("key", "export", "network").Stdout, "key", "import", "network", "-").Err())
	reader := testnet.Daemon(t, "--join", host.Invite("--role", "reader"), "--mirror", "")
	reader.Must("status", "--wait")
	for _, p := range []*testnet.Peer{host, admin, reader} {
		p.Process.Kill()
	}
	resumeOffline(admin, "--client=false")
	admin.Must("recover")

	reader.Start("--join", admin.Addr()).Must("status", "--wait")
	shows(t, reader, "keeps 20 records that the network has lost")
	must(t, admin.Pipe(reader.Must("export", "--local").Stdout, "import", "--signed", "-").Err())
	must(t, admin.Lists(names))
	if status := reader.Must("status", "--wait").Stdout; strings.Contains(status, "keeps") {
		t.Errorf("after the import, the status is\n%s", status)
	}
}

func TestThePageShowsMirrorsAndQueuedWrites(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	host := testnet.Daemon(t)
	deal(t, []*testnet.Peer{host}, numbered(200))
	laptop := testnet.Daemon(t, "--join", host.Contact(), "--client", "--mirror", "name/", "--max-storage", "10kB")
	laptop.Must("status", "--wait")
	b := openBrowser(t, laptop.Page())
	b.awaitResult(`[document.querySelector('#mirrors').textContent.split(',')[0]]`, "The mirror of “name/” does not fit")
	host.Process.Kill()
	expect(t, laptop.Run("put", "mine", "--timeout", "1s"), 6)
	b.awaitTexts("#queued", "Queued until their hosts answer: “mine”.")
}
