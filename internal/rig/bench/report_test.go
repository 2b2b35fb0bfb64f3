package bench

import (
	"context"
	"flag"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

var (
	sectionFlag = flag.String("sections", "", "what to measure: main, all, or some of loopback,trips,trips200,restart,busy,daemon,scale,stalls,frozen,gateway,etcd,reader,traffic,millions,mirror")
	systemFlag  = flag.String("systems", "all", "which columns: all, or some of owner,hybrid,kad,kad-quorum,kad-3")
	peerCount   = flag.Int("peers", 50, "hosts on loopback")
	nameCount   = flag.Int("names", 100_000, "names; the sections daemon and scale take ten times as many, millions a hundred times, etcd half, reader a fifth, and trips a twentieth")
	phaseLength = flag.Duration("phase", 3*time.Second, "for how long each rate of reads is measured")
	roundCount  = flag.Int("rounds", 3, "how many turns each system takes in the sections loopback, etcd and reader, whose figures are medians")
	profileDir  = flag.String("profiles", "", "a folder for a profile of each phase")
)

// systemLimit bounds the time of one system in one section.
const systemLimit = 40 * time.Minute

type section struct {
	name string
	main bool
	run  func(*testing.T, *report)
}

var sections = []section{
	{"loopback", true, loopbackSection},
	{"trips", true, tripsSection(50)},
	{"private", false, privateSection},
	{"trips200", false, tripsSection(200)},
	{"restart", false, restartSection},
	{"busy", false, busySection},
	{"daemon", false, daemonSection},
	{"scale", false, scaleSection},
	{"stalls", false, stallsSection},
	{"frozen", false, frozenSection},
	{"gateway", false, gatewaySection},
	{"etcd", false, etcdSection},
	{"reader", false, readerSection},
	{"traffic", false, trafficSection},
	{"millions", false, millionsSection},
	{"mirror", false, mirrorSection},
	{"hot", false, hotSection},
	{"deletes", false, deletesSection},
}

func TestMain(m *testing.M) { testnet.Main(m) }

func TestReport(t *testing.T) {
	if *sectionFlag == "" {
		t.Skip("add -sections main, or -sections all, to run the benchmark")
	}
	must(t, checkFlags())
	var r report
	for _, s := range sections {
		if chosen(*sectionFlag, s.name) || s.main && chosen(*sectionFlag, "main") {
			t.Run(s.name, func(t *testing.T) { s.run(t, &r) })
		}
	}
	fmt.Printf("\n%s on %s/%s, %d cores.\n\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.GOMAXPROCS(0))
	for _, table := range r.tables {
		if len(table.rows) > 0 {
			fmt.Println(table)
		}
	}
}

func checkFlags() error {
	for name := range strings.SplitSeq(*sectionFlag, ",") {
		if name != "all" && name != "main" && !slices.ContainsFunc(sections, func(s section) bool { return s.name == name }) {
			return fmt.Errorf("there is no section %q; -sections says %s", name, flag.Lookup("sections").Usage)
		}
	}
	for name := range strings.SplitSeq(*systemFlag, ",") {
		if name != "all" && !slices.ContainsFunc(systems, func(s system) bool { return s.flag == name }) {
			return fmt.Errorf("there is no system %q; -systems says %s", name, flag.Lookup("systems").Usage)
		}
	}
	if *peerCount < 2 || *nameCount < sampleSize || *phaseLength <= 0 || *roundCount < 1 {
		return fmt.Errorf("the benchmark needs at least 2 peers, %d names, a round and a phase above 0", sampleSize)
	}
	return nil
}

func chosen(list, name string) bool {
	return list == "all" || slices.Contains(strings.Split(list, ","), name)
}

type report struct{ tables []*table }

func (r *report) table(format string, args ...any) *table {
	t := &table{title: fmt.Sprintf(format, args...), cells: map[[2]string]string{}, samples: map[[2]string][]float64{}}
	r.tables = append(r.tables, t)
	return t
}

// eachRound has the systems of a section take turns, since a machine's speed drifts. A ratio
// is taken within a round.
func eachRound(t *testing.T, run func(*testing.T)) {
	for round := 1; round <= *roundCount && !t.Failed(); round++ {
		t.Run(fmt.Sprint("round", round), run)
	}
}

// eachSystem runs the chosen systems one after another, so that each has the
// machine to itself.
func eachSystem(t *testing.T, among []system, run func(context.Context, *testing.T, system)) {
	if !slices.ContainsFunc(among, func(s system) bool { return chosen(*systemFlag, s.flag) }) {
		t.Skipf("this section has no column for -systems %s", *systemFlag)
	}
	for _, s := range among {
		if chosen(*systemFlag, s.flag) {
			t.Run(s.flag, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), systemLimit)
				defer cancel()
				run(ctx, t, s)
			})
		}
	}
}
