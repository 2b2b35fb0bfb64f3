// Package bootstrap opens a skipgraph peer in one call: it builds the libp2p
// host, opens the storage, finds the network and joins it.
//
//	p, err := bootstrap.Open(ctx, bootstrap.Config{Network: "photos", Public: true, Dir: dir})
//	if err != nil {
//		return err
//	}
//	defer p.Close()
//	err = p.Put(ctx, "2026/rome/001.jpg", value)
//
// Unless its [Config] asks for discovery, a peer contacts only the addresses
// that it is given and the members that it learns of. An application that needs
// none of this can use package overlay alone.
package bootstrap
