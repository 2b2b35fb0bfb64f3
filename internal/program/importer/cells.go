package importer

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

// dialect is how a table's cells are told apart.
//
// encoding/csv does not serve here. It holds a row of any length in memory, and
// it either refuses a quote inside a cell (5" disk, or JSON in a TSV) or, with
// LazyQuotes, takes the rest of the file for a cell whose quote is never closed.
type dialect struct {
	separator byte
	padded    bool // spaces follow each separator, and belong to no cell
}

var (
	errOpenQuote  = errors.New(`a quote is opened and never closed; write a quote inside a quoted cell as ""`)
	errAfterQuote = errors.New(`text follows a closing quote; quote the whole cell, and write a quote inside it as ""`)
	errLongCell   = fmt.Errorf("a quote is still open after %d MiB", row.MaxLine>>20)
)

// cells splits the row that begins with text. It calls more for the further
// lines of a quoted cell, whose line breaks all become LF.
func (d dialect) cells(text []byte, more func() (line, bool)) ([]string, error) {
	var cells []string
	budget := row.MaxLine
	for {
		if d.padded {
			text = bytes.TrimLeft(text, " ")
		}
		quoted, isQuoted := bytes.CutPrefix(text, []byte(`"`))
		if !isQuoted {
			cell, rest, found := bytes.Cut(text, []byte{d.separator})
			if cells, text = append(cells, string(cell)), rest; !found {
				return cells, nil
			}
			continue
		}
		cell, rest, err := unquote(quoted, more, &budget)
		if err != nil {
			return nil, err
		}
		cells = append(cells, cell)
		if rest = bytes.TrimLeft(rest, " "); len(rest) == 0 {
			return cells, nil
		}
		if rest[0] != d.separator {
			return nil, errAfterQuote
		}
		text = rest[1:]
	}
}

// unquote reads from after an opening quote to after its closing one. The
// further lines that it takes are paid for from budget.
func unquote(text []byte, more func() (line, bool), budget *int) (string, []byte, error) {
	var cell []byte
	for {
		before, after, found := bytes.Cut(text, []byte(`"`))
		cell = append(cell, before...)
		switch {
		case !found:
			next, ok := more()
			if !ok {
				return "", nil, errOpenQuote
			}
			if *budget -= len(next.text) + 1; *budget < 0 {
				return "", nil, errLongCell
			}
			cell, text = append(cell, '\n'), next.text
		case bytes.HasPrefix(after, []byte(`"`)):
			cell, text = append(cell, '"'), after[1:]
		default:
			return string(cell), after, nil
		}
	}
}

func noMoreLines() (line, bool) { return line{}, false }
