package p2phost

import (
	"crypto/tls"
	"slices"

	"github.com/libp2p/go-libp2p"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	webrtc "github.com/libp2p/go-libp2p/p2p/transport/webrtc"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	webtransport "github.com/libp2p/go-libp2p/p2p/transport/webtransport"
)

func (cfg Config) transports() []libp2p.Option {
	var secure []any
	if cfg.Certificate != nil {
		secure = append(secure, websocket.WithTLSConfig(&tls.Config{GetCertificate: cfg.Certificate.get}))
	}
	options := []libp2p.Option{libp2p.Transport(tcp.NewTCPTransport), libp2p.Transport(websocket.New, secure...)}
	if cfg.PSK != nil {
		return append(options, libp2p.PrivateNetwork(cfg.PSK))
	}
	options = append(options, libp2p.Transport(quic.NewTransport), libp2p.Transport(webtransport.New))
	// A WebRTC dial opens sockets on every interface, and most peers of the public
	// DHT offer such an address. So only a peer that asks for the transport has it.
	named := slices.Clone(cfg.Listen)
	for _, info := range cfg.Contacts {
		named = append(named, info.Addrs...)
	}
	if slices.ContainsFunc(named, isWebRTC) {
		options = append(options, libp2p.Transport(webrtc.New))
	}
	return options
}
