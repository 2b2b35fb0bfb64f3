package p2phost

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"
	corepnet "github.com/libp2p/go-libp2p/core/pnet"
	"github.com/libp2p/go-libp2p/p2p/net/pnet"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	// opener is what a libp2p listener sends unasked. With a pre-shared key it is
	// encrypted, and follows a nonce.
	opener    = "\x13/multistream/1.0.0\n"
	nonceSize = 24
)

// The errors of CheckKey.
var (
	ErrWrongKey = errors.New("wrong key")
	ErrNoKey    = errors.New("no key")
)

// CheckKey returns an error if a peer's first bytes prove that its pre-shared key
// is not ours. The handshake cannot tell: each side reads noise, and fails or
// hangs as that noise happens to parse.
func CheckKey(ctx context.Context, info peer.AddrInfo, ours corepnet.PSK) error {
	i := slices.IndexFunc(info.Addrs, func(a ma.Multiaddr) bool { return len(a) == 2 && has(a, ma.P_TCP) })
	if i < 0 {
		return nil
	}
	heard := listenTo(ctx, info.Addrs[i])
	switch {
	case string(heard) == opener && ours != nil:
		return fmt.Errorf("%w: %s has no pre-shared key; drop --psk", ErrWrongKey, info.ID)
	case len(heard) < nonceSize+len(opener), utf8.Valid(heard): // no key, no answer, or another service's banner
		return nil
	case ours == nil:
		return fmt.Errorf("%w: %s is in a private network; give its pre-shared key's file with --psk", ErrNoKey, info.ID)
	case decrypt(heard, ours) != opener:
		return fmt.Errorf("%w: %s has another pre-shared key; give --psk a copy of its key file", ErrWrongKey, info.ID)
	}
	return nil
}

// listenTo connects, sends nothing, and returns the listener's first bytes.
func listenTo(ctx context.Context, addr ma.Multiaddr) []byte {
	conn, err := new(manet.Dialer).DialContext(ctx, addr)
	if err != nil {
		return nil
	}
	hangUp := func() { _ = conn.Close() }
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)()
	heard := make([]byte, len(opener)+nonceSize)
	n, err := io.ReadFull(conn, heard[:len(opener)])
	if err == nil && string(heard[:n]) != opener {
		more, _ := io.ReadFull(conn, heard[n:])
		n += more
	}
	return heard[:n]
}

// recording is a connection that can only be read.
type recording struct {
	net.Conn
	bytes *bytes.Reader
}

func (r recording) Read(b []byte) (int, error) { return r.bytes.Read(b) }

func decrypt(heard []byte, key corepnet.PSK) string {
	conn, err := pnet.NewProtectedConn(key, recording{bytes: bytes.NewReader(heard)})
	if err != nil {
		return ""
	}
	plain, _ := io.ReadAll(conn) // a recording does not fail
	return string(plain)
}
