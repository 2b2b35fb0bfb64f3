package importer

import (
	"errors"
	"fmt"
	"strconv"
)

// columnNumber returns the index of a column that is given by its number, from 1.
func columnNumber(text string) (index int, ok bool) {
	number, err := strconv.Atoi(text)
	return number - 1, err == nil && number >= 1
}

// Check refuses a choice of columns that no table can meet.
func (c Columns) Check() error {
	if !c.NoHeader {
		return nil
	}
	_, _, err := c.positions()
	return err
}

// positions returns the columns of a table with no header. Of two, the one that is not chosen is the other.
func (c Columns) positions() (name, value int, err error) {
	name, hasName := columnNumber(c.Name)
	value, hasValue := columnNumber(c.Value)
	if c.Name != "" && !hasName || c.Value != "" && !hasValue {
		return 0, 0, errors.New("with --no-header a column is given by its number, from 1, as in --name-column 2")
	}
	if !hasName {
		name = 0
		if value == 0 {
			name = 1
		}
	}
	switch {
	case c.NoValues:
		value = -1
	case hasValue:
	case name > 1:
		return 0, 0, errors.New("with --no-header and more than two columns, pass --value-column or --names-only too")
	default:
		value = 1 - name
	}
	return name, value, nil
}

// positional is the layout of a table with no header.
func (in Input) positional(lines *lineReader, candidates []byte) (h header, err error) {
	if h.name, h.value, err = in.Columns.positions(); err != nil {
		return h, err
	}
	head := in.firstLines(lines)
	if h.separator, err = separatorOf(head, candidates); err != nil {
		return h, head[0].fail(err)
	}
	if in.Columns.Value != "" {
		cells, _ := h.cells(head[0].text, noMoreLines) // nothing, if a cell goes on in the next line
		h.width = len(cells)
	} else if h.value >= 0 {
		h.width = 2
	}
	return h, nil
}

// separatorOf chooses between a comma and a semicolon, as the spreadsheet's language has it, and a tab.
func separatorOf(head []line, candidates []byte) (byte, error) {
	if candidates[0] != ',' || len(candidates) == 1 {
		return candidates[0], nil // it was stated
	}
	rowsSplitBy := func(separator byte) (rows int) {
		for _, l := range head {
			if cells, _ := (dialect{separator: separator}).cells(l.text, noMoreLines); len(cells) > 1 {
				rows++
			}
		}
		return rows
	}
	commas, semicolons, tabs := rowsSplitBy(','), rowsSplitBy(';'), rowsSplitBy('\t')
	switch most := max(commas, semicolons, tabs); {
	case most == 0:
		return ',', nil
	case tabs == most:
		return '\t', nil
	case commas == semicolons:
		return 0, fmt.Errorf("both commas and semicolons could separate the cells; begin the file with a line %q or %q", "sep=,", "sep=;")
	case semicolons == most:
		return ';', nil
	}
	return ',', nil
}
