package signature

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha512"
	"fmt"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/oasisprotocol/curve25519-voi/curve"
	"github.com/oasisprotocol/curve25519-voi/curve/scalar"

	"github.com/skipgraph/skipgraph/protocol"
)

const network = "photos"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func signed(t testing.TB, count int, kinds ...int) []protocol.Record {
	var keys []crypto.PrivKey
	for _, kind := range kinds {
		key, _, err := crypto.GenerateKeyPair(kind, 2048)
		keys = append(keys, must(key, err))
	}
	records := make([]protocol.Record, count)
	for i := range records {
		records[i] = protocol.Record{Name: fmt.Sprint(i), Value: []byte("v"), Seq: 1}
		if err := records[i].Sign(network, keys[i%len(keys)]); err != nil {
			t.Fatal(err)
		}
	}
	return records
}

func TestOneForgeryAnywhereFailsABatch(t *testing.T) {
	forgeries := map[string]func(*protocol.Record){
		"value":       func(r *protocol.Record) { r.Value = []byte("w") },
		"R":           func(r *protocol.Record) { r.Signature[8] ^= 1 },
		"S":           func(r *protocol.Record) { r.Signature[40] ^= 1 },
		"S too large": func(r *protocol.Record) { r.Signature[63] ^= 0xf0 },
		"short":       func(r *protocol.Record) { r.Signature = r.Signature[:63] },
		"extra key":   func(r *protocol.Record) { r.PublicKey = []byte{1} },
	}
	for _, count := range []int{1, 2, 300} {
		genuine := signed(t, count, crypto.Ed25519, crypto.Ed25519, crypto.Secp256k1, crypto.Ed25519, crypto.ECDSA)
		if !VerifyAll(network, genuine) || VerifyAll("another", genuine) {
			t.Errorf("%d genuine records do not hold for just their network", count)
		}
		for what, forge := range forgeries {
			for _, i := range []int{0, count / 2, count - 1} {
				records := slices.Clone(genuine)
				records[i].Signature = slices.Clone(records[i].Signature)
				if forge(&records[i]); VerifyAll(network, records) {
					t.Errorf("record %d of %d passes with a wrong %s", i, count, what)
				}
			}
		}
	}
}

func TestErrorsThatCancelOutAreCaught(t *testing.T) {
	records := signed(t, 2, crypto.Ed25519)
	for i, r := range records {
		s := must(scalar.NewFromCanonicalBytes(r.Signature[32:]))
		if i == 0 {
			s.Add(s, scalar.One())
		} else {
			s.Sub(s, scalar.One())
		}
		copy(r.Signature[32:], must(s.MarshalBinary()))
	}
	if VerifyAll(network, records) {
		t.Error("they pass")
	}
}

// A publisher can add a point of small order to R. Were one signature checked as Go does
// and many as a batch, it could get a host banned by its readers.
func TestACraftedSignatureGetsOneAnswerAloneAndInABatch(t *testing.T) {
	encode := func(p *curve.EdwardsPoint) []byte { return must(p.MarshalBinary()) }
	a, nonce := must(scalar.New().SetRandom(rand.Reader)), must(scalar.New().SetRandom(rand.Reader))
	key := encode(curve.NewEdwardsPoint().MulBasepoint(curve.ED25519_BASEPOINT_TABLE, a))
	point := curve.NewEdwardsPoint().MulBasepoint(curve.ED25519_BASEPOINT_TABLE, nonce)
	r := protocol.Record{Name: "crafted", Publisher: peer.ID(ed25519Prefix + string(key)), Signature: encode(point.Add(point, curve.EIGHT_TORSION[1]))}
	hash := sha512.Sum512(slices.Concat(r.Signature, key, r.SignedBytes(network)))
	s := must(scalar.NewFromBytesModOrderWide(hash[:]))
	r.Signature = append(r.Signature, must(s.Add(s.Mul(s, a), nonce).MarshalBinary())...)

	if ed25519.Verify(key, r.SignedBytes(network), r.Signature) {
		t.Fatal("Go accepts it, so it shows nothing")
	}
	if r.Verify(network) != nil || !VerifyAll(network, []protocol.Record{r}) || !VerifyAll(network, append(signed(t, 9, crypto.Ed25519), r)) {
		t.Error("it is rejected")
	}
}

func BenchmarkVerifyAll(b *testing.B) {
	for _, count := range []int{1, 8, 60, 500} {
		records := signed(b, count, crypto.Ed25519)
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			for b.Loop() {
				VerifyAll(network, records)
			}
			b.ReportMetric(float64(b.Elapsed().Microseconds())/float64(b.N*count), "µs/signature")
		})
	}
}
