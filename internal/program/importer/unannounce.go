package importer

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/skipgraph/skipgraph/internal/program/routing"
	"github.com/skipgraph/skipgraph/overlay"
)

// Lister lists one publisher's records under a prefix.
type Lister func(prefix string) Source

// AnnouncementsLeftBy returns the announcements that will stand for no file once the records under a
// prefix are deleted. It leaves out those that are under that prefix themselves.
func AnnouncementsLeftBy(deleted string, published Lister) ([]string, error) {
	if strings.HasPrefix(routing.ProvidersPrefix, deleted) || isAnnouncement(deleted) {
		return nil, nil
	}
	bySuffix, listErr := listAnnouncements(published)
	if listErr == nil && len(bySuffix) == 0 {
		return nil, nil
	}
	// An announcement has only a hash of its import's prefix, which is some start of each file's name.
	imports := map[string]bool{}
	for r, err := range published(deleted) {
		switch _, partial := errors.AsType[*overlay.PartialError](err); {
		case partial: // the delete goes on with the records that could be read, and says so
			continue
		case err != nil:
			return nil, err
		case cidIn(r) == "":
			continue
		case listErr != nil: // which must not stop a delete that has no such file
			return nil, listErr
		}
		for end := range len(r.Name) {
			if bySuffix[suffixOf(r.Name[:end])] != nil {
				imports[r.Name[:end]] = true
			}
		}
	}
	var left []string
	for prefix := range imports {
		announcements := bySuffix[suffixOf(prefix)]
		if err := spareOtherFiles(announcements, prefix, deleted, published); err != nil {
			return nil, err
		}
		left = slices.AppendSeq(left, maps.Keys(announcements))
	}
	slices.Sort(left)
	return left, nil
}

// listAnnouncements returns the set of names that each import has made, by its suffix.
func listAnnouncements(published Lister) (map[string]map[string]bool, error) {
	bySuffix := map[string]map[string]bool{}
	for r, err := range published(routing.ProvidersPrefix) {
		if err != nil {
			return nil, err
		}
		suffix := r.Name[strings.LastIndexByte(r.Name, '/'):]
		if bySuffix[suffix] == nil {
			bySuffix[suffix] = map[string]bool{}
		}
		bySuffix[suffix][r.Name] = true
	}
	return bySuffix, nil
}

// spareOtherFiles removes from an import's announcements those of files that the delete leaves under its prefix.
func spareOtherFiles(announcements map[string]bool, prefix, deleted string, published Lister) error {
	if strings.HasPrefix(prefix, deleted) { // it leaves none
		return nil
	}
	ofImport := newAnnouncer(prefix, nil)
	for r, err := range published(prefix) {
		if err != nil {
			return err
		}
		if !strings.HasPrefix(r.Name, deleted) {
			delete(announcements, ofImport.nameOf(cidIn(r)))
		}
	}
	return nil
}
