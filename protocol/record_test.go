package protocol_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/protocol"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// seededKey is the Ed25519 key whose seed is 32 bytes of b.
func seededKey(b byte) crypto.PrivKey {
	return must(crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(bytes.Repeat([]byte{b}, ed25519.SeedSize))))
}

func newKey(t testing.TB, keyType int) crypto.PrivKey {
	key, _, err := crypto.GenerateKeyPair(keyType, 2048)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func signed(t testing.TB, key crypto.PrivKey) protocol.Record {
	r := protocol.Record{Name: "a/b", Seq: 7, Expires: time.Unix(1_800_000_000, 5), Value: []byte("hi")}
	if err := r.Sign("photos", key); err != nil {
		t.Fatal(err)
	}
	return r
}

func TestRecordVerifiesWholeAndBriefWithEveryKeyType(t *testing.T) {
	for _, keyType := range crypto.KeyTypes {
		whole := signed(t, newKey(t, keyType))
		for _, r := range []protocol.Record{whole, whole.Brief(), whole.Brief().Brief()} {
			parsed, err := protocol.ParseBody(r.Name, r.Publisher, r.AppendBody(nil))
			if err != nil || !reflect.DeepEqual(parsed, r) {
				t.Fatalf("key type %d: parsed %+v, %v; want %+v", keyType, parsed, err, r)
			}
			if err := parsed.Verify("photos"); err != nil {
				t.Errorf("key type %d: %v", keyType, err)
			}
		}
	}
}

func TestSignatureCoversEverything(t *testing.T) {
	other := signed(t, newKey(t, crypto.ECDSA))
	changes := map[string]func(*protocol.Record){
		"name":                 func(r *protocol.Record) { r.Name += "x" },
		"publisher":            func(r *protocol.Record) { r.Publisher = must(peer.IDFromPrivateKey(seededKey(2))) },
		"sequence number":      func(r *protocol.Record) { r.Seq++ },
		"expiry":               func(r *protocol.Record) { r.Expires = r.Expires.Add(1) },
		"no expiry":            func(r *protocol.Record) { r.Expires = time.Time{} },
		"tombstone":            func(r *protocol.Record) { r.Deleted = true },
		"value":                func(r *protocol.Record) { r.Value = []byte("ho") },
		"hash":                 func(r *protocol.Record) { *r = r.Brief(); r.ValueHash[0]++ },
		"value under its hash": func(r *protocol.Record) { *r = r.Brief(); r.Value = []byte("ho") },
		"no signature":         func(r *protocol.Record) { r.Signature = nil },
		"another's key":        func(r *protocol.Record) { r.PublicKey, r.Signature = other.PublicKey, other.Signature },
	}
	for _, keyType := range []int{crypto.Ed25519, crypto.ECDSA} {
		key := newKey(t, keyType)
		for name, change := range changes {
			r := signed(t, key)
			change(&r)
			if err := r.Verify("photos"); !errors.Is(err, protocol.ErrInvalid) {
				t.Errorf("key type %d, changed %s: got %v", keyType, name, err)
			}
		}
		if err := signed(t, key).Verify("videos"); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("key type %d, another network: got %v", keyType, err)
		}
	}
}

func TestBytesCannotMoveBetweenNetworkAndName(t *testing.T) {
	r := signed(t, seededKey(1))
	r.Name = "s" + r.Name
	if r.Verify("photo") == nil {
		t.Error("photo + sa/b verified as photos + a/b")
	}
}

// The example of docs/protocol.md, with the signed bytes built as that page says.
func TestRecordOfFormat1(t *testing.T) {
	const body = "020000000000000007000000006b49d2000000000540e172e6e6ccd5e85589932c3ba55d0c15032b680bacc7faece47911ffa06327c0648f9f3a51d68781d5e392c7699dc91a3c9adbc9a5c311521840e6a127ee37006869"
	r := signed(t, seededKey(1))
	if got := hex.EncodeToString(r.AppendBody(nil)); got != body {
		t.Errorf("body is %s, want %s", got, body)
	}
	hash := sha256.Sum256([]byte("hi"))
	text := "skipgraph-record-1:" + "\x06photos" + "\x03a/b" + "\x26" + string(r.Publisher) +
		"\x02" + "\x00\x00\x00\x00\x00\x00\x00\x07" + "\x00\x00\x00\x00\x6b\x49\xd2\x00" + "\x00\x00\x00\x05" + string(hash[:])
	if !ed25519.Verify(must(seededKey(1).GetPublic().Raw()), []byte(text), r.Signature) {
		t.Error("the signature is not over the documented bytes")
	}
}

func TestLimitsAreNamed(t *testing.T) {
	for limit, err := range map[string]error{
		"1 to 1024": protocol.CheckName(""),
		"1024":      protocol.CheckName(strings.Repeat("n", 1025)),
		"65536":     protocol.CheckValue(make([]byte, 65537)),
	} {
		if !errors.Is(err, protocol.ErrLimit) || !strings.Contains(err.Error(), limit) {
			t.Errorf("got %v, want an ErrLimit that says %s", err, limit)
		}
	}
	largest := protocol.Record{Name: strings.Repeat("n", 1024), Value: make([]byte, 65536)}
	if err := largest.Sign("photos", seededKey(1)); err != nil {
		t.Errorf("at the limits: %v", err)
	}
}

// FuzzRecord holds that a body has one encoding, and that no change to a signed
// one verifies.
func FuzzRecord(f *testing.F) {
	whole := signed(f, seededKey(1))
	genuine := [][]byte{whole.AppendBody(nil), whole.Brief().AppendBody(nil)}
	for _, body := range append(genuine, signed(f, newKey(f, crypto.ECDSA)).AppendBody(nil), nil, genuine[0][:12], genuine[0][:30]) {
		f.Add(whole.Name, body)
	}
	f.Fuzz(func(t *testing.T, name string, body []byte) {
		r, err := protocol.ParseBody(name, whole.Publisher, body)
		if err != nil {
			return
		}
		if again := r.AppendBody(nil); !bytes.Equal(again, body) {
			t.Fatalf("%x was parsed, but encodes as %x", body, again)
		}
		isGenuine := name == whole.Name && (bytes.Equal(body, genuine[0]) || bytes.Equal(body, genuine[1]))
		if err := r.Verify("photos"); (err == nil) != isGenuine {
			t.Fatalf("verifying %q, %x: %v", name, body, err)
		}
	})
}
