package p2phost

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	ma "github.com/multiformats/go-multiaddr"
)

// Certificate is the TLS certificate of secure WebSocket. It follows its files,
// so that a renewal needs no restart.
type Certificate struct {
	certFile, keyFile string

	mu      sync.Mutex
	current *tls.Certificate
	// certPEM and keyPEM are what the files last had. Their times and sizes can stay the same through a renewal.
	certPEM, keyPEM []byte
}

// NewCertificate returns nil if no listen address needs one.
func NewCertificate(certFile, keyFile string, listen []ma.Multiaddr) (*Certificate, error) {
	i := slices.IndexFunc(listen, isSecureWebSocket)
	switch {
	case i < 0 && certFile == "" && keyFile == "":
		return nil, nil
	case i < 0:
		return nil, errors.New("no listen address uses the TLS certificate; add one such as --listen /ip4/0.0.0.0/tcp/443/tls/ws")
	case certFile == "" || keyFile == "":
		return nil, fmt.Errorf("the listen address %s needs a certificate and its key; give both --tls-cert and --tls-key", listen[i])
	}
	c := &Certificate{certFile: certFile, keyFile: keyFile}
	return c, c.refresh()
}

func (c *Certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.refresh(); err != nil { // a renewal may have replaced only one file so far
		log.Warnw("keeping the old TLS certificate", "err", err)
	}
	return c.current, nil
}

func (c *Certificate) refresh() error {
	certPEM, certErr := os.ReadFile(c.certFile)
	keyPEM, keyErr := os.ReadFile(c.keyFile)
	if c.current != nil && bytes.Equal(certPEM, c.certPEM) && bytes.Equal(keyPEM, c.keyPEM) {
		return nil
	}
	c.certPEM, c.keyPEM = certPEM, keyPEM
	pair, err := tls.X509KeyPair(certPEM, keyPEM)
	if err = cmp.Or(certErr, keyErr, err); err != nil {
		return fmt.Errorf("cannot use the TLS certificate %s with the key %s (%w); --tls-cert and --tls-key take PEM files", c.certFile, c.keyFile, err)
	}
	c.current = &pair
	return nil
}
