package importer

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

// parseTable reads CSV or TSV as spreadsheets save them. Cells stay text.
func (in Input) parseTable(lines *lineReader, format Format, emit emit) error {
	h, ok, err := in.readHeader(lines, format)
	if !ok {
		return err
	}
	noteDoubt := in.doubter()
	err = lines.each(func(l line) error {
		cells, err := h.cells(l.text, lines.next)
		if err != nil || !slices.ContainsFunc(cells, isFilled) {
			return err
		}
		if h.value >= 0 && slices.Equal(cells, h.headings) {
			in.note(fmt.Sprintf("line %d repeats the header; passed over", l.number))
			return nil
		}
		r, err := h.record(cells)
		if err != nil {
			return err
		}
		noteDoubt(l, r.Name)
		return emit(r)
	})
	if errors.Is(err, errOpenQuote) {
		return cmp.Or(lines.failure, err) // the cell may have been cut short by a failed read
	}
	return err
}

func isFilled(cell string) bool { return strings.TrimSpace(cell) != "" }

func (h header) record(cells []string) (row.Row, error) {
	if err := h.checkWidth(cells); err != nil {
		return row.Row{}, err
	}
	r := row.Row{Name: cells[h.name]}
	if h.value >= 0 && h.value < len(cells) {
		r.Value = []byte(cells[h.value])
	}
	if !utf8.ValidString(r.Name) || !utf8.Valid(r.Value) {
		return row.Row{}, errors.New(`not UTF-8; save the file as "CSV UTF-8", or name its encoding, as in --encoding windows-1252`)
	}
	return r, nil
}

// checkWidth catches a separator that lacks its quotes, and a row cut short.
func (h header) checkWidth(cells []string) error {
	if h.headings == nil {
		return h.checkPositional(cells)
	}
	width := len(h.headings)
	for !isFilled(h.headings[width-1]) {
		width--
	}
	switch {
	case len(cells) > width && slices.ContainsFunc(cells[width:], isFilled):
		return fmt.Errorf("more cells than the header's %d; put quotes round a cell that holds %q", width, h.separator)
	case len(cells) <= max(h.name, h.value):
		return fmt.Errorf("only %d of the header's %d cells; complete the row (an empty cell still needs its %q) or remove it", len(cells), width, h.separator)
	}
	return nil
}

func (h header) checkPositional(cells []string) error {
	switch valueMayLack := h.value == 1 && h.width == 2; {
	case h.width > 0 && len(cells) > h.width && slices.ContainsFunc(cells[h.width:], isFilled):
		return fmt.Errorf("%d cells, where --no-header expects %d; put quotes round a cell that holds %q, or choose with --name-column and --value-column", len(cells), h.width, h.separator)
	case len(cells) <= h.name, len(cells) <= h.value && !valueMayLack:
		return fmt.Errorf("no column %d, since the row has %d; complete it or remove it", max(h.name, h.value)+1, len(cells))
	}
	return nil
}
