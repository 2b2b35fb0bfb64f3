package experiment

import (
	"context"
	"encoding/json"
	"encoding/xml"
	"errors"
	"math"
	"os"
	"reflect"
	"strings"
	"testing"
)

const paperPeers = 1 << 17

type experiment func(context.Context, Config) (Table, error)

func long() bool { return os.Getenv("SKIPGRAPH_LONG") != "" }

// size is the paper's for the long tests.
func size() int {
	if long() {
		return paperPeers
	}
	return 2048
}

// points runs an experiment, and returns what --json would print.
func points(t *testing.T, run experiment, c Config) (rows []map[string]float64) {
	t.Helper()
	table, err := run(t.Context(), c)
	if err != nil {
		t.Fatal(err)
	}
	t.Log("\n" + strings.Join(table.Text(), "\n"))
	if err := json.Unmarshal([]byte("["+strings.Join(table.JSON(), ",")+"]"), &rows); err != nil || len(rows) == 0 {
		t.Fatalf("%d rows, %v", len(rows), err)
	}
	return rows
}

// Section 3.1. At 131,072 peers the limit is 15.2.
func TestSearchTakesLogarithmicHops(t *testing.T) {
	for _, row := range points(t, Search, config(size(), 1, 1, 2, 4000)) {
		if log := row["log2_peers"]; row["mean_hops"] > 15.2/17*log || row["mean_hops"] < log/2 || row["links_per_node"] > 2*log {
			t.Errorf("%v", row)
		}
	}
}

// Sections 3.1 to 3.3: all take O(log n) messages, and a delete O(1) time.
func TestCostsAreLogarithmic(t *testing.T) {
	// These are expected costs, and one network's differ from another's by a tenth.
	const networks = 5
	means := []map[string]float64{{}, {}, {}}
	for c := config(256, 2, 1, 2, 100); c.Seed <= networks; c.Seed++ {
		for i, row := range points(t, Costs, c) {
			for column, value := range row {
				means[i][column] += value
			}
		}
	}
	for _, row := range means {
		for column := range row {
			row[column] /= networks
		}
		log := row["log2_peers"]
		for column, limit := range map[string]float64{
			"search_messages": log, "search_rounds": log, "insert_messages": 4 * log, "insert_rounds": 2 * log,
			"delete_messages": 4 * log, "delete_rounds": 3, "range_messages": rangeLength + 2*log, "range_rounds": 2 * log,
		} {
			if got := row[column]; got < 1 || got > limit {
				t.Errorf("%v peers: %s is %v, want 1 to %v", row["peers"], column, got, limit)
			}
		}
	}
}

// Section 4.1. The figures are from an independent model, and the margins allow for
// the spread between seeds.
func TestRandomFailuresAgreeWithTheModel(t *testing.T) {
	if !long() {
		t.Skip("the model's figures are for 131,072 peers; set SKIPGRAPH_LONG=1")
	}
	rows := points(t, Failures, config(paperPeers, 1, 1, 2, 1))
	for step, want := range map[int]struct{ primary, primaryMargin, isolated, isolatedMargin float64 }{
		5: {0.9994, 0.0004, 0.0006, 0.0004},
		7: {0.965, 0.003, 0.027, 0.003},
		8: {0.64, 0.04, 0.17, 0.012},
	} {
		if row := rows[step]; math.Abs(row["primary"]-want.primary) > want.primaryMargin || math.Abs(row["isolated"]-want.isolated) > want.isolatedMargin {
			t.Errorf("got %v, want %+v", row, want)
		}
	}
}

func TestFiveSuccessorsGetSearchesRound60PercentDead(t *testing.T) {
	searches := 300
	if long() {
		searches = 1000
	}
	failed, err := newNetwork(config(size(), 1, 5, 2, searches), 2).failedSearches(t.Context(), []float64{0.6, 0.9})
	t.Logf("of %d searches, %v failed at 60%% and 90%%", searches, failed)
	if err != nil || failed[0] > searches/100 || failed[1] <= failed[0] {
		t.Errorf("%v failed, %v", failed, err)
	}
}

// Section 4.2.
func TestAimedFailuresCutOffTheirVictimsAndFewMore(t *testing.T) {
	for _, row := range points(t, Expansion, config(2048, 1, 1, 2, 100)) {
		if row["cut_off"] < row["victims"] || row["cut_off"] > row["failed"] {
			t.Errorf("%v", row)
		}
	}
}

// Section 6.1.
func TestCongestionFallsWithDistance(t *testing.T) {
	for _, c := range []Config{config(size(), 1, 1, 2, 5000), config(256, 8, 1, 2, 5000)} {
		for _, row := range points(t, Congestion, c) {
			if row["load"] == 0 || row["load"] >= row["bound"] || row["bound"] > 2/(row["distance"]+1)+1e-12 {
				t.Errorf("%v", row)
			}
		}
	}
}

func TestEveryExperimentReplaysDrawsAndStops(t *testing.T) {
	for name, run := range map[string]experiment{"search": Search, "costs": Costs, "failures": Failures, "congestion": Congestion, "expansion": Expansion, "churn": Churn} {
		t.Run(name, func(t *testing.T) {
			c := config(40, 2, 1, 2, 20)
			if name == "churn" {
				c = config(4, 1, 3, 2, 1)
			}
			first, err := run(t.Context(), c)
			if again, _ := run(t.Context(), c); err != nil || !reflect.DeepEqual(first, again) {
				t.Fatalf("%v, and then %v; %v", first.Rows, again.Rows, err)
			}
			if c.Seed++; reflect.DeepEqual(first.JSON(), jsonOf(run(t.Context(), c))) {
				t.Error("another seed gave the same")
			}

			var picture struct {
				Dots []struct {
					X float64 `xml:"cx,attr"`
					Y float64 `xml:"cy,attr"`
				} `xml:"g>circle"`
			}
			if err := xml.Unmarshal(first.SVG("a <caption>"), &picture); err != nil || len(picture.Dots) <= len(first.Rows) {
				t.Errorf("%d dots for %d rows, %v", len(picture.Dots), len(first.Rows), err)
			}
			for _, dot := range picture.Dots {
				if inside := dot.X >= plotLeft && dot.X < width && dot.Y >= plotTop && dot.Y <= plotBottom; !inside {
					t.Errorf("a dot lies at %v", dot)
				}
			}

			ctx, cancel := context.WithCancel(t.Context())
			cancel()
			if _, err := run(ctx, c); !errors.Is(err, context.Canceled) {
				t.Errorf("when cancelled: %v", err)
			}
		})
	}
}

func jsonOf(table Table, _ error) []string { return table.JSON() }
