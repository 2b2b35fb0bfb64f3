package importer

import (
	"bytes"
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
	return announcer{suffix: suffixOf(prefix), addresses: []byte(strings.Join(providers, "\n"))}
}

func suffixOf(prefix string) string {
	hash := sha256.Sum256([]byte(prefix))
	return fmt.Sprintf("/%x", hash[:8])
}

func (a announcer) nameOf(cid string) string { return routing.ProvidersPrefix + cid + a.suffix }

// cidIn returns the CID in a file's record, or nothing.
func cidIn(r row.Row) string {
	var file fileValue
	if !bytes.HasPrefix(r.Value, []byte(sizeField)) || json.Unmarshal(r.Value, &file) != nil {
		return ""
	}
	return file.CID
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
			cid := cidIn(r)
			if cid == "" || announced[cid] {
				continue
			}
			announced[cid] = true
			if !yield(row.Row{Name: a.nameOf(cid), Value: a.addresses}, nil) {
				return
			}
		}
	}
}
