package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/skipgraph/skipgraph/internal/core/check"
	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

// The commands that need a daemon are tested on real ones, in test/daemon.

func skipgraph(t *testing.T, args ...string) (status int, stdout, stderr string) {
	t.Helper()
	t.Setenv("SKIPGRAPH_DIR", t.TempDir())
	var out, errs strings.Builder
	status = run(t.Context(), args, strings.NewReader(""), &out, &errs)
	return status, out.String(), errs.String()
}

func TestWrongUsageExitsWith2(t *testing.T) {
	const daemon = "daemon --listen /ip4/127.0.0.1/tcp/0 "
	for line, hint := range map[string]string{
		"lsit":                                     "list",
		"put":                                      "put NAME [VALUE]",
		"put a b c":                                `unexpected argument "c"`,
		"put a b --ttl -1s":                        "negative",
		"put a b --ttl 5":                          "missing unit",
		"put a b --ttl 7d":                         "168h",
		"put offset -5":                            "put -- offset -5",
		"put k -----BEGIN":                         "put -- offset -5",
		"put k --flag-like":                        "put -- offset -5",
		"rm --prefix=2026/":                        "rm 2026/ --prefix",
		"help nope":                                `unknown command "nope"`,
		daemon + "--replicas 99":                   "from 1 to 16",
		"list --bogus":                             "unknown flag",
		"list --limit -1":                          "negative",
		"list --timeout 0s":                        "positive",
		"list --dir=":                              "--dir is empty",
		"list --network photos":                    "--join",
		"list --join=":                             "not a multiaddress",
		"list --join /ip4/127.0.0.1/tcp/1":         "lacks its last part",
		"list --publisher=":                        "--publisher is empty",
		"completion csh":                           "name a shell",
		"get a --json --value-only":                "--json",
		"import a --format xml":                    "jsonl",
		"import a --no-header --name-column b":     "no-header",
		"import - --cid":                           "for a folder",
		"import . -z":                              "this is a folder",
		"import - -z --format csv":                 "lines or checksums",
		"import - --format lines --name-column id": "table or JSON",
		"import - --no-header --name-column 3":     "--value-column",
		"import - --ttl -1s":                       "negative",
		"import . --exclude [":                     "malformed",
		"import . --cid --provider /ip4/127.0.0.1/tcp/1": "/p2p/",
		"import a --signed --sync":                       "--sync does not go",
		"changes --since yesterday":                      "a date",
		"changes --since 7d":                             "168h",
		"changes --since 2999-01-01":                     "future",
		"list --local --network photos":                  "this folder's daemon",
		daemon + "--mirror \xff":                         "UTF-8",
		"demo --peers 1":                                 "from 2",
		daemon + "--replicas 0":                          "from 1 to 16",
		daemon + "--buckets=false":                       "--owner",
		daemon + "--owner --replicas 2":                  "contradict",
		daemon + "--reset key":                           "unknown key",
		"demo --owner --buckets":                         "contradict",
		"demo --buckets=false":                           "--owner",
		daemon + "--max-storage lots":                    "500MB",
		daemon + "--api 8080":                            "127.0.0.1:8080",
		daemon + "--api-origin *":                        "not an origin",
		daemon + "--psk=":                                "--psk is empty",
	} {
		status, stdout, stderr := skipgraph(t, strings.Fields(line)...)
		if status != exitUsage || stdout != "" || !strings.Contains(stderr, hint) {
			t.Errorf("%s: exit status %d, %q and %q; want a hint at %q", line, status, stdout, stderr, hint)
		}
	}
}

func TestCommandsThatNeedNoPeer(t *testing.T) {
	for line, want := range map[string]string{
		"version": "skipgraph ", "version --json": `"version":`, "completion bash": "__start_skipgraph", "init": "12D3KooW", "--help": "Exit status",
		"help": "Exit status", "help rm": "Withdraws",
	} {
		if status, stdout, stderr := skipgraph(t, strings.Fields(line)...); status != exitDone || !strings.Contains(stdout, want) {
			t.Errorf("%s: exit status %d, %.100q and %q", line, status, stdout, stderr)
		}
	}
}

func TestTheManualHasEveryCommandAndFlag(t *testing.T) {
	pages, _ := filepath.Glob("../../docs/*.md")
	var manual string
	for _, page := range pages {
		text, err := os.ReadFile(page)
		if err != nil {
			t.Fatal(err)
		}
		manual += string(text)
	}
	for _, command := range new(program).rootCommand().Commands() {
		if !strings.Contains(manual, "`"+command.Name()) {
			t.Errorf("docs/ lacks the command %s", command.Name())
		}
		command.Flags().VisitAll(func(flag *pflag.Flag) {
			if !strings.Contains(manual, "--"+flag.Name) {
				t.Errorf("docs/ lacks %s --%s", command.Name(), flag.Name)
			}
		})
	}
}

func TestASuggestionSurvivesTheShell(t *testing.T) {
	got := (&program{dirFlag: "my peer"}).suggest("delete --prefix", "-it's")
	if want := "`skipgraph delete --prefix --dir 'my peer' -- '-it'\\''s'`"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestACheckBlamesSilentPeersFirst(t *testing.T) {
	violations := []api.Violation{{Rule: "another", Node: &api.Key{Host: "A"}}, {Rule: check.Answers, Node: &api.Key{Host: "B"}}}
	if got := explainSilent(violations); !strings.HasPrefix(got, "no answer from B,") || explainSilent(violations[:1]) != "" {
		t.Errorf("got %q", got)
	}
}

func TestViolationsAreWordedAsSuchAndSummedUp(t *testing.T) {
	var out, errs strings.Builder
	violations := append(slices.Repeat([]api.Violation{{Rule: check.Replicated}}, 20_000), api.Violation{Rule: check.LeftPointsBack})
	p := &console{stderr: &errs, results: row.NewWriter(&out)}
	p.printViolations(violations, false)
	if got := out.String(); strings.Count(got, "too few replicas\t-\t-\t") != shownOfEachRule || !strings.Contains(got, "does not point back") ||
		!strings.HasPrefix(errs.String(), "degraded: too few replicas: 20000 in all") {
		t.Errorf("it printed %.2000q and %q", got, errs.String())
	}
}

func TestACheckNamesRecoverWhereNamesAreUncovered(t *testing.T) {
	got := advise([]api.Violation{{Rule: check.Replicated}, {Rule: check.BucketsTile}})
	if !strings.Contains(got, "restored") || !strings.Contains(got, "`skipgraph recover`") {
		t.Errorf("got %q", got)
	}
}

func TestLeaveSaysWhatBecameOfTheReplicas(t *testing.T) {
	for want, before := range map[string]api.Status{
		"it was the last member":   {Members: 1},
		"no other member answered": {Members: 2, Suspects: []string{"B"}},
		"no host took in time":     {Members: 2},
		"a founder needs --join":   {Members: 3},
	} {
		var said strings.Builder
		before.Replicas, before.Hosted = 3, 1
		(&console{stderr: &said, results: row.NewWriter(&said)}).sayLeft(before, "d", true)
		if !strings.Contains(said.String(), want) {
			t.Errorf("%q lacks %q", said.String(), want)
		}
	}
}

func TestAPendingWriteHasItsOwnExitStatus(t *testing.T) {
	if got := exitStatus(&api.Error{Code: api.Pending}); got != 6 {
		t.Errorf("the exit status is %d", got)
	}
}

func TestStatusShowsOnlyTheTroublesThatThereAre(t *testing.T) {
	printed := func(s api.Status) string {
		var out strings.Builder
		p := &program{console: console{results: row.NewWriter(&out)}, dirFlag: "d"}
		p.printTroubles(s)
		if err := p.results.Flush(); err != nil {
			t.Fatal(err)
		}
		return out.String()
	}
	if got := printed(api.Status{ClockOffset: 0.2}); got != "" {
		t.Errorf("a sound peer has %q", got)
	}
	got := printed(api.Status{
		Degraded: 3, NoQuorum: 2, Absent: []string{"A"}, Outbox: 4, SetAside: 5, ClockOffset: -90,
		Refused: 1, Refusals: []api.Refusal{{Name: api.Name{Text: "a\n"}, Reason: "full"}},
	})
	for _, want := range []string{"degraded     3", "no quorum    2", "absent       A", "outbox       4", "set aside    5", "1m30s behind", "`skipgraph recover --dir d`", `a\n: full`} {
		if !strings.Contains(got, want) {
			t.Errorf("%q lacks %q", got, want)
		}
	}
}
