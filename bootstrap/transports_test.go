package bootstrap

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/node/p2phost"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

const secureWebSocket = testnet.Loopback + "/tls/ws"

func TestMistakesWithTransportsForBrowsers(t *testing.T) {
	cert, key := testnet.Certificate(t, "127.0.0.1")
	_, otherKey := testnet.Certificate(t, "127.0.0.1")
	psk, wss := make([]byte, pskSize), []string{secureWebSocket}
	for want, cfg := range map[string]Config{
		"needs a certificate":            {Listen: wss},
		"/wss needs a certificate":       {Listen: []string{testnet.Loopback + "/wss"}},
		"both --tls-cert and --tls-key":  {Listen: wss, TLSCertFile: cert},
		"no such file":                   {Listen: wss, TLSCertFile: cert + ".gone", TLSKeyFile: key},
		"does not match":                 {Listen: wss, TLSCertFile: cert, TLSKeyFile: otherKey},
		"take PEM files":                 {Listen: wss, TLSCertFile: key, TLSKeyFile: cert},
		"no listen address uses the TLS": {TLSCertFile: cert, TLSKeyFile: key},
		"is WebRTC, which cannot":        {PSK: psk, Listen: []string{"/ip4/127.0.0.1/udp/0/webrtc-direct"}},
		"is WebTransport, which cannot":  {PSK: psk, Listen: []string{"/ip4/127.0.0.1/udp/0/quic-v1/webtransport"}},
	} {
		_, err := try(t, cfg)
		wantError(t, err, want)
	}
}

func TestUDPTransportsShareAPortAndAnnounceTheirHashes(t *testing.T) {
	// The WebRTC library joins the multicast group of mDNS, which must not be the machine's.
	if !testnet.Inside(t, "10.9.0.0/24") {
		return
	}
	cfg := Config{}
	for _, transport := range []string{"/webrtc-direct", "/quic-v1/webtransport"} {
		cfg.Listen = append(cfg.Listen, "/ip4/127.0.0.1/udp/0"+transport)
		cfg.Announce = append(cfg.Announce, "/ip4/127.0.0.2/udp/4001"+transport)
	}
	p := ready(t, cfg)
	ports := map[int]bool{}
	for _, addr := range p.Host().Network().ListenAddresses() {
		ports[p2phost.PortOf(addr)] = true
	}
	if delete(ports, 0); len(ports) != 1 {
		t.Errorf("the ports are %v, want one", ports)
	}
	if addrs := fmt.Sprint(p.Addrs()); strings.Count(addrs, "/certhash/") != 3 {
		t.Errorf("want one hash for WebRTC and two for WebTransport: %s", addrs)
	}
}

func TestARenewedCertificateIsServed(t *testing.T) {
	cert, key := testnet.Certificate(t, "127.0.0.1")
	newCert, newKey := testnet.Certificate(t, "127.0.0.1")
	for _, file := range []string{cert, key, newCert, newKey} { // as on a disk whose clock is coarse
		must(t, os.Chtimes(file, time.Time{}, time.Unix(1, 0)))
	}
	p := ready(t, Config{Listen: []string{secureWebSocket}, TLSCertFile: cert, TLSKeyFile: key})
	serves := func(want tls.Certificate) {
		t.Helper()
		conn, err := tls.Dial("tcp", fmt.Sprint("127.0.0.1:", p2phost.PortOf(p.Addrs()[0])), &tls.Config{InsecureSkipVerify: true})
		must(t, err)
		if !bytes.Equal(conn.ConnectionState().PeerCertificates[0].Raw, want.Certificate[0]) {
			t.Error("another certificate is served")
		}
		must(t, conn.Close())
	}
	old, err := tls.LoadX509KeyPair(cert, key)
	must(t, err)
	renewed, err := tls.LoadX509KeyPair(newCert, newKey)
	must(t, err)

	must(t, os.Rename(newCert, cert))
	serves(old) // the key does not fit yet
	must(t, os.Rename(newKey, key))
	serves(renewed)
}
