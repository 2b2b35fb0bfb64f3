package demo

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
)

// shownRows is how much of an answer the tour prints.
const shownRows = 4

// question is a query, with the command that asks it and the right answer.
type question struct {
	purpose, command string
	options          []overlay.QueryOption
	want             []string
}

func (t *tour) names(keep func(i int, name string) bool) []string {
	var names []string
	for i, entry := range t.entries {
		if keep(i, entry.Name) {
			names = append(names, entry.Name)
		}
	}
	return names
}

func all(int, string) bool { return true }

func (t *tour) questions() []question {
	names := t.names(all)
	// A name from the middle that, if the asker can help it, is not its own.
	pick := min(len(names)/2/t.Peers*t.Peers+t.Peers/2, len(names)-1)
	name, folder := names[pick], busiestFolder(names)
	inFolder := t.names(func(_ int, name string) bool { return strings.HasPrefix(name, folder) })
	slices.Reverse(inFolder)
	absent := names[len(names)/3] + "~"
	above, _ := slices.BinarySearch(names, absent+"\x00")
	return []question{
		{"One name", "get " + quote(name),
			[]overlay.QueryOption{overlay.GTE(name), overlay.LTE(name)}, []string{name}},
		{"The last names under a prefix", fmt.Sprintf("list %s --reverse --limit %d", quote(folder), shownRows),
			[]overlay.QueryOption{overlay.Prefix(folder), overlay.Reverse(), overlay.Limit(shownRows)}, inFolder[:min(shownRows, len(inFolder))]},
		{"The nearest name below one that does not exist", "list --lte " + quote(absent) + " --reverse --limit 1",
			[]overlay.QueryOption{overlay.LTE(absent), overlay.Reverse(), overlay.Limit(1)}, names[above-1 : above]},
		{"The top folder, seeking past each subfolder", "list --delimiter /",
			[]overlay.QueryOption{overlay.Delimiter("/")}, topLevel(names)},
		{"Everything, in order", "list", nil, names},
	}
}

// busiestFolder returns the folder with the most files of its own, as a prefix.
func busiestFolder(names []string) (busiest string) {
	files := map[string]int{}
	for _, name := range names {
		if folder, _ := path.Split(name); folder != "" {
			if files[folder]++; files[folder] > files[busiest] {
				busiest = folder
			}
		}
	}
	return busiest
}

func topLevel(names []string) []string {
	var rows []string
	for _, name := range names {
		rows = append(rows, strings.SplitAfterN(name, "/", 2)[0])
	}
	return slices.Compact(rows)
}

// quote writes a name as a shell would need it.
func quote(name string) string {
	escaped := row.Escape(name)
	if escaped == name && name != "" && !strings.ContainsAny(name, " !\"#$&'()*;<>?[]`{|}") {
		return name
	}
	if escaped == name && !strings.Contains(name, "'") {
		return "'" + name + "'"
	}
	return "$'" + strings.ReplaceAll(escaped, "'", `\'`) + "'"
}

func (t *tour) query(ctx context.Context) error {
	for _, q := range t.questions() {
		answer, err := t.ask(ctx, q.options...)
		if err != nil {
			return fmt.Errorf("%s: %w", q.command, err)
		}
		if !answer.is(q.want) {
			return fmt.Errorf("%s: the answer (%d rows) is not that of a sorted list (%d rows); please report this", q.command, len(answer.records), len(q.want))
		}
		t.Show(Step{Title: q.purpose + ": skipgraph " + q.command, Lines: t.describe(answer.records), Cost: answer.cost})
	}
	return nil
}

type answer struct {
	records []overlay.Record
	cost    *Cost
}

func (a answer) is(names []string) bool {
	return slices.EqualFunc(a.records, names, func(r overlay.Record, name string) bool { return r.Name == name })
}

// ask lists at the first peer.
func (t *tour) ask(ctx context.Context, options ...overlay.QueryOption) (a answer, err error) {
	var trace overlay.Trace
	began := time.Now()
	for record, rangeErr := range t.cluster.peers[0].Range(ctx, append(options, overlay.Traced(&trace))...) {
		if err = rangeErr; err == nil {
			a.records = append(a.records, record)
		}
	}
	a.cost = &Cost{Hops: trace.Hops, RoundTrips: trace.Waves, Requests: trace.Requests, Milliseconds: float64(time.Since(began).Microseconds()) / 1000}
	return a, err
}

func (t *tour) describe(records []overlay.Record) []string {
	shown, width := records[:min(shownRows, len(records))], 0
	for _, r := range shown {
		width = max(width, len(row.Escape(r.Name)))
	}
	var lines []string
	for _, r := range shown {
		if r.Folder {
			lines = append(lines, row.Escape(r.Name))
		} else {
			lines = append(lines, fmt.Sprintf("%-*s  %-15s  from %s", width, row.Escape(r.Name), row.Escape(string(r.Value)), t.cluster.label(r.Publisher)))
		}
	}
	if len(records) > len(shown) {
		lines = append(lines, fmt.Sprintf("… %s in all, the same as from a sorted list", count(len(records), "row")))
	}
	return lines
}
