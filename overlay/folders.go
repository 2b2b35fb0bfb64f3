package overlay

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
)

// A listing by folder reads a few records, seeks past the last row that they
// made, and reads again. Reads grow while records become rows, as in a folder
// of plain files, and shrink while they fall into subfolders.
const (
	minFolderRead = 8
	maxFolderRead = 1024
)

func (n *Node) listFolders(ctx context.Context, q query.Query, emit func(Record) bool) error {
	var missed scan.PartialError
	listed, size := 0, minFolderRead
	for more := true; more; {
		read := q
		read.Limit = size
		if q.Limit > 0 {
			read.Limit = min(size, q.Limit-listed)
		}
		var last Record
		fetched, rows := 0, 0
		for r, err := range n.index.Range(ctx, read) {
			if err != nil {
				if !addPartial(&missed, err) {
					return err
				}
				break
			}
			fetched++
			if last.Folder && strings.HasPrefix(r.Name, last.Name) {
				continue
			}
			last = rollUp(q, rowOf(q, r))
			rows++
			if !emit(last) {
				return nil
			}
		}
		listed += rows
		size = min(max(2*rows, minFolderRead), maxFolderRead)
		q.SeekPast(last.span())
		more = fetched == read.Limit && listed != q.Limit && !q.Window.IsEmpty()
	}
	if len(missed.Holes) > 0 || len(missed.Peers) > 0 {
		return &missed
	}
	return nil
}

// rollUp returns the row of r's subfolder, or r if it lies in none.
func rollUp(q query.Query, r Record) Record {
	rest := strings.TrimPrefix(r.Name, q.Prefix)
	folder, _, found := strings.Cut(rest, q.Delimiter)
	if !found {
		return r
	}
	return Record{Name: q.Prefix + folder + q.Delimiter, Folder: true}
}

// addPartial adds err to sum, and reports whether it was about a partial answer.
func addPartial(sum *scan.PartialError, err error) bool {
	partial, ok := errors.AsType[*scan.PartialError](err)
	if !ok {
		return false
	}
	sum.Holes = append(sum.Holes, partial.Holes...)
	sum.Peers = append(sum.Peers, partial.Peers...)
	slices.SortFunc(sum.Peers, ring.Peer.Compare)
	sum.Peers = slices.Compact(sum.Peers)
	return true
}
