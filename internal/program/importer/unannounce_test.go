package importer

import (
	"testing"

	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
)

func TestAPartialListingStopsADeleteOnlyIfItHasAnnouncedFiles(t *testing.T) {
	for value, stops := range map[string]bool{"text": false, `{"size":1,"cid":"bafy"}`: true} {
		_, err := AnnouncementsLeftBy("p/", func(prefix string) Source {
			return func(yield func(row.Row, error) bool) {
				if prefix != "p/" || yield(row.Row{Name: "p/a", Value: []byte(value)}, nil) {
					yield(row.Row{}, &overlay.PartialError{})
				}
			}
		})
		if (err != nil) != stops {
			t.Errorf("with the value %s it gave %v", value, err)
		}
	}
}
