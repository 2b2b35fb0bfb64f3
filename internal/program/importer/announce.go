package importer

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/skipgraph/skipgraph/internal/program/routing"
	"github.com/skipgraph/skipgraph/internal/program/row"
)

// announcer names the records that tell IPFS where the files under one prefix are.
type announcer struct {
	// suffix keeps the announcements of two prefixes apart, so that a sync of one withdraws none of the other's.
	suffix    string
	addresses []byte
}

func newAnnouncer(prefix string, providers []string) announcer {
	hash := sha256.Sum256([]byte(prefix))
	return announcer{suffix: fmt.Sprintf("/%x", hash[:8]), addresses: []byte(strings.Join(providers, "\n"))}
}

func isAnnouncement(name string) bool { return strings.HasPrefix(name, routing.ProvidersPrefix) }

func (a announcer) owns(name string) bool {
	return isAnnouncement(name) && strings.HasSuffix(name, a.suffix)
}

// follow puts an announcement after the first file that has each CID.
func (a announcer) follow(files Source) Source {
	return func(yield func(row.Row, error) bool) {
		announced := map[string]bool{}
		for r, err := range files {
			if !yield(r, err) {
				return
			}
			var file fileValue
			if json.Unmarshal(r.Value, &file) != nil || file.CID == "" || announced[file.CID] {
				continue
			}
			announced[file.CID] = true
			if !yield(row.Row{Name: routing.ProvidersPrefix + file.CID + a.suffix, Value: a.addresses}, nil) {
				return
			}
		}
	}
}
