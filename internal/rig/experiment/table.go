package experiment

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
)

// Table is an experiment's result: a row for each data point.
type Table struct {
	Columns []string
	Rows    [][]float64
	plots   []plot
}

func (t Table) value(row []float64, column string) float64 {
	return row[slices.Index(t.Columns, column)]
}

// Text returns the lines of the table, with its columns aligned.
func (t Table) Text() []string {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(w, strings.Join(t.Columns, "\t")+"\t")
	for _, row := range t.Rows {
		for _, v := range row {
			fmt.Fprint(w, format(v), "\t")
		}
		fmt.Fprintln(w)
	}
	_ = w.Flush() // A Builder does not fail.
	return strings.Split(strings.TrimSuffix(text.String(), "\n"), "\n")
}

// JSON returns an object for each row.
func (t Table) JSON() []string {
	lines := make([]string, len(t.Rows))
	for i, row := range t.Rows {
		fields := make([]string, len(row))
		for j, v := range row {
			fields[j] = fmt.Sprintf("%q:%s", t.Columns[j], strconv.FormatFloat(v, 'f', -1, 64))
		}
		lines[i] = "{" + strings.Join(fields, ",") + "}"
	}
	return lines
}

// format keeps four significant digits, or all of the whole ones.
func format(v float64) string {
	if v == math.Trunc(v) || v >= 1000 {
		return strconv.FormatFloat(v, 'f', 0, 64)
	}
	return strings.TrimSuffix(strings.TrimRight(strconv.FormatFloat(v, 'f', 3-int(math.Floor(math.Log10(v))), 64), "0"), ".")
}
