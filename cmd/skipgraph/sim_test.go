package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSimPrintsItsFieldsAndDraws(t *testing.T) {
	for line, fields := range map[string]string{
		"search --peers 64 --alphabet 2,16": "peers mean_hops links_per_node",
		"failures --peers 100 --nodes 2":    "p primary isolated failed_searches",
		"congestion --peers 64":             "distance load bound",
		"costs --peers 2":                   "peers insert_messages delete_rounds",
		"expansion --peers 2":               "failed cut_off bound",
		"churn --peers 4":                   "seed faults broken",
		"scale --peers 10 --names 50 --replicas 3 --sessions 1h --window 1s": "session_minutes complete cold_ms repair_bytes",
	} {
		svg := filepath.Join(t.TempDir(), "plot.svg")
		status, stdout, stderr := skipgraph(t, append(strings.Fields("sim --json --samples 1 "+line), "--svg", svg)...)
		var point map[string]float64
		if err := json.NewDecoder(strings.NewReader(stdout)).Decode(&point); status != exitDone || err != nil {
			t.Errorf("%s: exit status %d, %q and %q; %v", line, status, stdout, stderr, err)
		}
		for field := range strings.FieldsSeq(fields) {
			if _, ok := point[field]; !ok {
				t.Errorf("%s: no %s in %v", line, field, point)
			}
		}
		if picture, err := os.ReadFile(svg); !strings.HasPrefix(string(picture), "<svg") {
			t.Errorf("%s: drew %.40q, %v", line, picture, err)
		}
	}
}

func TestSimRefusesWrongUsage(t *testing.T) {
	for line, hint := range map[string]string{
		"":                         "sim EXPERIMENT",
		"hops":                     "search, costs",
		"search --peers 0":         "from 2",
		"search --successors 9":    "from 1 to 8",
		"search --alphabet 3":      "2, 4 or 16",
		"search --nodes 1000":      "lower --peers",
		"search --hybrid":          "churn only",
		"failures --alphabet 2,4":  "only search",
		"costs --peers 1000000000": "--peers must be",
		"churn --nodes 2":          "leave --nodes out",
		"search --names 5":         "growth and scale only",
		"growth --sessions 1h":     "scale only",
		"scale --sessions 1s":      "from 1m",
		"scale --replicas 3,9":     "from 1 to 5",
		"scale --window 0s":        "whole seconds",
		"scale --bucket-size 1":    "raise --bucket-size",
	} {
		if status, stdout, stderr := skipgraph(t, strings.Fields("sim "+line)...); status != exitUsage || stdout != "" || !strings.Contains(stderr, hint) {
			t.Errorf("%s: exit status %d, %q and %q; want a hint at %q", line, status, stdout, stderr, hint)
		}
	}
}
