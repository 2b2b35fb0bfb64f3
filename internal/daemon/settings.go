package daemon

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/folder"
	"github.com/skipgraph/skipgraph/overlay"
)

// DefaultAPI is a free port on loopback.
const DefaultAPI = "127.0.0.1:0"

// Identity returns the ID of the folder's peer, and makes one if need be.
func Identity(dir folder.Dir) (peer.ID, error) {
	key, err := dir.Identity()
	if err != nil {
		return "", err
	}
	return peer.IDFromPrivateKey(key)
}

func bootstrapConfig(s folder.Settings) (cfg bootstrap.Config, err error) {
	cfg = bootstrap.Config{
		Network: s.Network, Join: s.Join, Listen: s.Listen, Announce: s.Announce, Bootstrap: s.Bootstrap,
		Hybrid: s.Hybrid, Replicas: s.Replicas, Client: s.Client, Public: s.Public, LAN: s.LAN, Relay: s.Relay,
		AllowFile: s.AllowFile, DenyFile: s.DenyFile, NamesUnderPublisher: s.NamesUnderPublisher,
		Options: []overlay.Option{
			overlay.WithMaxRecordsPerPublisher(s.MaxRecordsPerPublisher),
			overlay.WithMaxStorage(s.MaxStorage),
		},
	}
	if s.PSKFile != "" {
		cfg.PSK, err = bootstrap.ReadPSK(s.PSKFile)
	}
	return cfg, err
}
