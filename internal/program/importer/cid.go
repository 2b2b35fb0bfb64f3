package importer

import (
	"context"
	"io"

	chunker "github.com/ipfs/boxo/chunker"
	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs/importer/balanced"
	"github.com/ipfs/boxo/ipld/unixfs/importer/helpers"
	ipld "github.com/ipfs/go-ipld-format"
)

// The layout of `ipfs add --cid-version 1`. boxo's defaults are variables, and a file's CID must not follow them.
const (
	blockSize     = 256 << 10
	linksPerBlock = 174
)

// cidOf returns the CID that `ipfs add --cid-version 1` gives a file.
func cidOf(content io.Reader) (string, error) {
	params := helpers.DagBuilderParams{Maxlinks: linksPerBlock, RawLeaves: true, CidBuilder: merkledag.V1CidPrefix(), Dagserv: discardBlocks{}}
	builder, err := params.New(chunker.NewSizeSplitter(content, blockSize))
	if err != nil {
		return "", err
	}
	root, err := balanced.Layout(builder)
	if err != nil {
		return "", err
	}
	return root.Cid().String(), nil
}

// discardBlocks has the one method that the balanced layout calls.
type discardBlocks struct{ ipld.DAGService }

func (discardBlocks) Add(context.Context, ipld.Node) error { return nil }
