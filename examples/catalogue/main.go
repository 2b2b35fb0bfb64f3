// Catalogue shows the files of several peers as one tree. Each publishes the
// paths that it has, so a file's publishers are the peers to fetch it from.
package main

import (
	"context"
	"fmt"
	"io/fs"
	"testing/fstest"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/examples/internal/local"
	"github.com/skipgraph/skipgraph/overlay"
)

// shares stand in for an os.DirFS on each peer.
var shares = []fstest.MapFS{
	{"maps/alps.pdf": file(900), "music/bach/air.ogg": file(4100)},
	{"music/bach/air.ogg": file(4100), "music/satie/gnossienne.ogg": file(3200)},
	{"music/playlist.m3u": file(60), "notes.txt": file(12)},
}

func file(size int) *fstest.MapFile { return &fstest.MapFile{Data: make([]byte, size)} }

func main() {
	// Under owner placement a peer's paths go when it does, as its files do.
	local.Run(bootstrap.Config{Network: "files", Owner: true}, len(shares), func(ctx context.Context, peers []*bootstrap.Peer) error {
		for i, share := range shares {
			if err := publish(ctx, peers[i], share); err != nil {
				return err
			}
		}
		for _, folder := range []string{"", "music/"} {
			if err := browse(ctx, peers[2], folder); err != nil {
				return err
			}
		}
		copies, err := peers[2].Get(ctx, "music/bach/air.ogg")
		fmt.Println(len(copies), "peers have music/bach/air.ogg")
		return err
	})
}

func publish(ctx context.Context, p *bootstrap.Peer, share fs.FS) error {
	var entries []overlay.Entry
	err := fs.WalkDir(share, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			entries = append(entries, overlay.Entry{Name: path, Value: fmt.Append(nil, info.Size())})
		}
		return err
	})
	if err != nil {
		return err
	}
	return p.PutMany(ctx, entries)
}

func browse(ctx context.Context, p *bootstrap.Peer, folder string) error {
	fmt.Printf("/%s\n", folder)
	for row, err := range p.Range(ctx, overlay.Prefix(folder), overlay.Delimiter("/")) {
		switch {
		case err != nil:
			return err
		case row.Folder:
			fmt.Printf("  %s\n", row.Name[len(folder):])
		default:
			fmt.Printf("  %s, %s bytes\n", row.Name[len(folder):], row.Value)
		}
	}
	return nil
}
