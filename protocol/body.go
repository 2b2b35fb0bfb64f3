package protocol

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// The flags in the first byte of a body.
const (
	flagDeleted = 1 << iota
	flagExpires
	flagBrief
	flagPublicKey
	knownFlags = 1<<iota - 1
)

const (
	versionSize = 1 + 8
	expirySize  = 8 + 4
	// maxCredential fits a key or a signature of RSA-8192, the largest in libp2p.
	maxCredential = 2048
)

// AppendBody appends everything but the record's name and publisher, in the
// form in which it is stored and sent.
func (r Record) AppendBody(dst []byte) []byte {
	var flags byte
	tail := r.Value
	if r.isBrief() {
		flags, tail = flagBrief, r.ValueHash
	}
	if len(r.PublicKey) > 0 {
		flags |= flagPublicKey
	}
	dst = r.appendVersion(dst, flags)
	dst = appendSized(dst, r.Signature)
	if len(r.PublicKey) > 0 {
		dst = appendSized(dst, r.PublicKey)
	}
	return append(dst, tail...)
}

func (r Record) appendVersion(dst []byte, flags byte) []byte {
	if r.Deleted {
		flags |= flagDeleted
	}
	if !r.Expires.IsZero() {
		flags |= flagExpires
	}
	dst = binary.BigEndian.AppendUint64(append(dst, flags), r.Seq)
	if r.Expires.IsZero() {
		return dst
	}
	dst = binary.BigEndian.AppendUint64(dst, uint64(r.Expires.Unix()))
	return binary.BigEndian.AppendUint32(dst, uint32(r.Expires.Nanosecond()))
}

// ParseBody is the inverse of AppendBody. It checks form and limits, but not
// the signature. The record's byte slices alias body. With an error that wraps
// [ErrLimit] it still returns the record.
func ParseBody(name string, publisher peer.ID, body []byte) (Record, error) {
	if len(body) < versionSize || body[0]&^knownFlags != 0 {
		return malformed("header")
	}
	flags, rest := body[0], body[versionSize:]
	r := Record{Name: name, Publisher: publisher, Seq: binary.BigEndian.Uint64(body[1:]), Deleted: flags&flagDeleted != 0}
	var ok bool
	if flags&flagExpires != 0 {
		if r.Expires, rest, ok = cutExpiry(rest); !ok {
			return malformed("expiry")
		}
	}
	if r.Signature, rest, ok = cutCredential(rest); !ok {
		return malformed("signature")
	}
	if flags&flagPublicKey != 0 {
		if r.PublicKey, rest, ok = cutCredential(rest); !ok || r.PublicKey == nil {
			return malformed("public key")
		}
	}
	if flags&flagBrief == 0 {
		r.Value = prefix(rest, len(rest))
	} else if r.ValueHash = prefix(rest, len(rest)); len(rest) != sha256.Size {
		return malformed("value hash")
	}
	return r, r.check()
}

func malformed(part string) (Record, error) {
	return Record{}, fmt.Errorf("%w: its %s is malformed", ErrInvalid, part)
}

func cutExpiry(b []byte) (expires time.Time, rest []byte, ok bool) {
	if len(b) < expirySize {
		return time.Time{}, nil, false
	}
	nanos := int64(binary.BigEndian.Uint32(b[8:]))
	expires = time.Unix(int64(binary.BigEndian.Uint64(b)), nanos)
	return expires, b[expirySize:], nanos < int64(time.Second) && !expires.IsZero()
}

func cutCredential(b []byte) (field, rest []byte, ok bool) {
	size, n := binary.Uvarint(b)
	padded := n > 1 && b[n-1] == 0 // One record has one body.
	if n <= 0 || padded || size > maxCredential || int(size) > len(b)-n {
		return nil, nil, false
	}
	return prefix(b[n:], int(size)), b[n+int(size):], true
}

// prefix returns b[:n], such that appending to it cannot write into b.
func prefix(b []byte, n int) []byte {
	if n == 0 {
		return nil
	}
	return b[:n:n]
}
