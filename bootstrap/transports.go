package bootstrap

import (
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	webrtc "github.com/libp2p/go-libp2p/p2p/transport/webrtc"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	webtransport "github.com/libp2p/go-libp2p/p2p/transport/webtransport"
	ma "github.com/multiformats/go-multiaddr"
)

func (p *plan) transports() []libp2p.Option {
	var secure []any
	if p.certificate != nil {
		secure = append(secure, websocket.WithTLSConfig(&tls.Config{GetCertificate: p.certificate.get}))
	}
	options := []libp2p.Option{libp2p.Transport(tcp.NewTCPTransport), libp2p.Transport(websocket.New, secure...)}
	if p.PSK != nil {
		return append(options, libp2p.PrivateNetwork(p.PSK))
	}
	options = append(options, libp2p.Transport(quic.NewTransport), libp2p.Transport(webtransport.New))
	// A WebRTC dial opens sockets on every interface, and most peers of the public
	// DHT offer such an address. So only a peer that asks for the transport has it.
	named := slices.Clone(p.listen)
	for _, info := range slices.Concat(p.join, p.bootstrap) {
		named = append(named, info.Addrs...)
	}
	if slices.ContainsFunc(named, isWebRTC) {
		options = append(options, libp2p.Transport(webrtc.New))
	}
	return options
}

func isWebRTC(addr ma.Multiaddr) bool { return has(addr, ma.P_WEBRTC_DIRECT) }

func isSecureWebSocket(addr ma.Multiaddr) bool {
	return has(addr, ma.P_WSS) || has(addr, ma.P_TLS) && has(addr, ma.P_WS)
}

func isForBrowsers(addr ma.Multiaddr) bool {
	return isWebRTC(addr) || isSecureWebSocket(addr) || has(addr, ma.P_WEBTRANSPORT)
}

// udpTransport names the transport of an address that cannot carry a pre-shared
// key, and is empty for one that can.
func udpTransport(addr ma.Multiaddr) string {
	switch {
	case isWebRTC(addr):
		return "WebRTC"
	case has(addr, ma.P_WEBTRANSPORT):
		return "WebTransport"
	case has(addr, ma.P_QUIC_V1):
		return "QUIC"
	}
	return ""
}

// certificate is the TLS certificate of secure WebSocket. It follows its files,
// so that a renewal needs no restart.
type certificate struct {
	certFile, keyFile string

	mu      sync.Mutex
	current *tls.Certificate
	stamp   string // of the files when they were last read
}

// newCertificate returns nil if no listen address needs one.
func newCertificate(cfg Config, listen []ma.Multiaddr) (*certificate, error) {
	i := slices.IndexFunc(listen, isSecureWebSocket)
	switch {
	case i < 0 && cfg.TLSCertFile == "" && cfg.TLSKeyFile == "":
		return nil, nil
	case i < 0:
		return nil, errors.New("no listen address uses the TLS certificate; add one such as --listen /ip4/0.0.0.0/tcp/443/tls/ws")
	case cfg.TLSCertFile == "" || cfg.TLSKeyFile == "":
		return nil, fmt.Errorf("the listen address %s needs a certificate and its key; give both --tls-cert and --tls-key", listen[i])
	}
	c := &certificate{certFile: cfg.TLSCertFile, keyFile: cfg.TLSKeyFile}
	return c, c.refresh()
}

func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.refresh(); err != nil { // a renewal may have replaced only one file so far
		log.Warnw("keeping the old TLS certificate", "err", err)
	}
	return c.current, nil
}

func (c *certificate) refresh() error {
	stamp := stampOf(c.certFile) + " " + stampOf(c.keyFile)
	if stamp == c.stamp {
		return nil
	}
	c.stamp = stamp
	pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if err != nil {
		return fmt.Errorf("cannot use the TLS certificate %s with the key %s (%w); --tls-cert and --tls-key take PEM files", c.certFile, c.keyFile, err)
	}
	c.current = &pair
	return nil
}

func stampOf(path string) string {
	info, err := os.Stat(path)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(info.ModTime().UnixNano(), info.Size(), info.Mode())
}
