// Search is keyword search with type-ahead, from names of the form
// word/<term>/<document>. Hybrid placement spreads the one publisher's index
// over all peers, and keeps it when the publisher goes.
package main

import (
	"context"
	"fmt"
	"path"
	"strings"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/examples/internal/local"
	"github.com/skipgraph/skipgraph/overlay"
)

var documents = map[string]string{
	"bread.txt":  "Knead the dough and bake the bread",
	"pizza.txt":  "Top the dough with basil and bake",
	"banana.txt": "Mash a banana into the batter",
}

func main() {
	local.Run(bootstrap.Config{Network: "recipes"}, 5, func(ctx context.Context, peers []*bootstrap.Peer) error {
		publisher, reader := peers[4], peers[1]
		if err := publisher.PutMany(ctx, postings()); err != nil {
			return err
		}
		if err := publisher.Close(); err != nil {
			return err
		}

		for _, typed := range []string{"b", "br", "bak"} {
			// The delimiter makes one row of each term, however many documents have it.
			terms, err := lastParts(ctx, reader, overlay.Prefix("word/"+typed), overlay.Delimiter("/"), overlay.Limit(4))
			if err != nil {
				return err
			}
			fmt.Printf("%s… %v\n", typed, terms)
		}
		found, err := lastParts(ctx, reader, overlay.Prefix("word/bake/"))
		fmt.Println("bake is in", found)
		return err
	})
}

func postings() (entries []overlay.Entry) {
	for document, text := range documents {
		for term := range strings.FieldsSeq(strings.ToLower(text)) {
			entries = append(entries, overlay.Entry{Name: "word/" + term + "/" + document})
		}
	}
	return entries
}

func lastParts(ctx context.Context, p *bootstrap.Peer, query ...overlay.QueryOption) (parts []string, _ error) {
	for row, err := range p.Range(ctx, query...) {
		if err != nil {
			return parts, err
		}
		parts = append(parts, path.Base(row.Name))
	}
	return parts, nil
}
