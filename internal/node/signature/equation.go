package signature

import (
	"crypto/rand"
	"crypto/sha512"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/oasisprotocol/curve25519-voi/curve"
	"github.com/oasisprotocol/curve25519-voi/curve/scalar"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
)

// weightSize is the bytes of a random weight. A forgery passes with a chance of 2⁻¹²⁸.
const weightSize = 16

// equation is the sum of z·(R + k·A − S·B) over some signatures, each with a random weight z.
// Eight times that is the identity if all are valid.
//
// The library's own batch gives each signature a term for its key A. Records have few
// publishers, and one term for each of those halves the work.
type equation struct {
	points  []*curve.EdwardsPoint
	factors []*scalar.Scalar // of B, first
	byKey   map[string]*scalar.Scalar
	weights []byte
}

func newEquation(signatures int) *equation {
	return &equation{
		points: []*curve.EdwardsPoint{curve.ED25519_BASEPOINT_POINT}, factors: []*scalar.Scalar{scalar.New()},
		byKey: map[string]*scalar.Scalar{}, weights: make([]byte, 0, signatures*weightSize),
	}
}

// keyPoints spares the square root that decoding a key takes. A range has a few records each of
// many publishers, and the same ones as the last. It fails only for a size below 1.
var keyPoints, _ = lru.New[string, *curve.EdwardsPoint](cachedKeys)

// decode returns nil for a point that is not on the curve.
func decode(encoded []byte) *curve.EdwardsPoint {
	point, err := curve.NewEdwardsPoint().SetCompressedY((*curve.CompressedEdwardsY)(encoded))
	if err != nil {
		return nil
	}
	return point
}

func decodeKey(key string) *curve.EdwardsPoint {
	point, cached := keyPoints.Get(key)
	if !cached {
		point = decode([]byte(key))
		keyPoints.Add(key, point)
	}
	return point
}

// term adds a point with the factor zero, unless it is nil.
func (e *equation) term(point *curve.EdwardsPoint) (factor *scalar.Scalar, ok bool) {
	if point == nil {
		return nil, false
	}
	factor = scalar.New()
	e.points, e.factors = append(e.points, point), append(e.factors, factor)
	return factor, true
}

// add reports whether the key and the signature are well formed.
func (e *equation) add(key string, message, signature []byte) bool {
	var s, k scalar.Scalar
	if len(signature) != ed25519.SignatureSize {
		return false
	}
	if _, err := s.SetCanonicalBytes(signature[32:]); err != nil {
		return false
	}
	ofKey, ok := e.byKey[key]
	if !ok {
		if ofKey, ok = e.term(decodeKey(key)); !ok {
			return false
		}
		e.byKey[key] = ofKey
	}
	z, ok := e.term(decode(signature[:32]))
	if !ok {
		return false
	}
	if len(e.weights) == 0 {
		e.weights = e.weights[:cap(e.weights)]
		rand.Read(e.weights) // it never fails
	}
	var weight [scalar.ScalarSize]byte
	e.weights = e.weights[copy(weight[:weightSize], e.weights):]
	hash := sha512.Sum512(append(append(append(make([]byte, 0, 64+len(message)), signature[:32]...), key...), message...))
	// Both inputs have the right length, which is all that these check.
	_, _ = z.SetBytesModOrder(weight[:])
	_, _ = k.SetBytesModOrderWide(hash[:])
	ofKey.Add(ofKey, k.Mul(&k, z))
	e.factors[0].Sub(e.factors[0], s.Mul(&s, z))
	return true
}

func (e *equation) holds() bool {
	return curve.NewEdwardsPoint().MultiscalarMulVartime(e.factors, e.points).IsSmallOrder()
}
