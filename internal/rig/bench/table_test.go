package bench

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// table is a Markdown table that is filled a cell at a time. Rows and columns
// stand in the order in which they were first named.
type table struct {
	title         string
	rows, columns []string
	cells         map[[2]string]string
	samples       map[[2]string][]float64
}

// sample adds one round's figure to a cell, which shows the median of all so far.
func (t *table) sample(row, column string, x float64, show func(float64) string) {
	cell := [2]string{row, column}
	t.samples[cell] = append(t.samples[cell], x)
	t.set(row, column, show(median(t.samples[cell])))
}

// reaching shows a figure beside the least that it should be, and within beside the most.
func reaching(target float64, unit string) func(float64) string {
	return func(got float64) string { return atLeast(got, target, unit) }
}

func within(target float64, unit string) func(float64) string {
	return func(got float64) string { return atMost(got, target, unit) }
}

func (t *table) set(row, column, text string) {
	if !slices.Contains(t.rows, row) {
		t.rows = append(t.rows, row)
	}
	if !slices.Contains(t.columns, column) {
		t.columns = append(t.columns, column)
	}
	t.cells[[2]string{row, column}] = text
}

func (t *table) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "### %s\n\n| | %s |\n|%s\n", t.title, strings.Join(t.columns, " | "), strings.Repeat(" --- |", 1+len(t.columns)))
	for _, row := range t.rows {
		fmt.Fprintf(&b, "| %s |", row)
		for _, column := range t.columns {
			fmt.Fprintf(&b, " %s |", t.cells[[2]string{row, column}])
		}
		b.WriteString("\n")
	}
	return b.String()
}

// figure gives three significant digits, which is more than a timing repeats to.
func figure(x float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'e', 2, 64), 64)
	if rounded >= 1000 && !math.IsInf(rounded, 0) {
		return count(int(rounded))
	}
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}

func count(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", count(n/1000), n%1000)
}

func atLeast(got, target float64, unit string) string {
	return judged(got, got >= target, "≥ "+figure(target), unit)
}

func atMost(got, target float64, unit string) string {
	return judged(got, got <= target, "≤ "+figure(target), unit)
}

// judged prints a figure beside its target. A miss is reported, and fails nothing:
// timings depend on the machine.
func judged(got float64, met bool, target, unit string) string {
	if met {
		return fmt.Sprintf("%s%s (target %s)", figure(got), unit, target)
	}
	return fmt.Sprintf("%s%s (**misses** %s)", figure(got), unit, target)
}
