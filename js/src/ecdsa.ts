// ECDSA over SHA-256, with signatures in DER, as go-libp2p makes them. A high S is valid.
import { ecdsa, weierstrass, type ECDSA } from '@noble/curves/abstract/weierstrass.js'
import { p256, p384, p521 } from '@noble/curves/nist.js'
import { secp256k1 } from '@noble/curves/secp256k1.js'
import { sha256 } from '@noble/hashes/sha2.js'
import { equals } from 'uint8arrays/equals'
import { fromString } from 'uint8arrays/from-string'

const COMPRESSED_SIZE = 33

/** Go takes keys on P-224, which the library leaves out. The numbers are those of FIPS 186. */
const p224 = ecdsa(weierstrass({
  p: 0xffffffffffffffffffffffffffffffff000000000000000000000001n,
  n: 0xffffffffffffffffffffffffffff16a2e0b8f03e13dd29455c5c2a3dn,
  h: 1n,
  a: 0xffffffffffffffffffffffffffffffff000000000000000000000001n - 3n,
  b: 0xb4050a850c04b3abf54132565044b0b7d7bfd8ba270b39432355ffb4n,
  Gx: 0xb70e0cbd6bb4bf7f321390b94a03c1d356c21122343280d6115c1d21n,
  Gy: 0xbd376388b5f723fb4c22dfe6cd4375a05a07476444d5819985007e34n
}), sha256)

/** In DER, all PKIX keys of a curve have the same bytes before their uncompressed point. */
const CURVES = [
  { curve: p224, header: fromString('304e301006072a8648ce3d020106052b81040021033a00', 'hex') },
  { curve: p256, header: fromString('3059301306072a8648ce3d020106082a8648ce3d030107034200', 'hex') },
  { curve: p384, header: fromString('3076301006072a8648ce3d020106052b81040022036200', 'hex') },
  { curve: p521, header: fromString('30819b301006072a8648ce3d020106052b8104002303818600', 'hex') }
]

function verifyOn (curve: ECDSA, point: Uint8Array, hash: Uint8Array, signature: Uint8Array): boolean {
  return curve.verify(signature, hash, point, { format: 'der', prehash: false, lowS: false })
}

export function verifySecp256k1 (key: Uint8Array, hash: Uint8Array, signature: Uint8Array): boolean {
  return key.length === COMPRESSED_SIZE && verifyOn(secp256k1, key, hash, signature)
}

export function verifyEcdsa (key: Uint8Array, hash: Uint8Array, signature: Uint8Array): boolean {
  const found = CURVES.find(({ header }) => equals(header, key.subarray(0, header.length)))
  if (found === undefined) return false
  const point = key.subarray(found.header.length)
  return point.length === found.curve.lengths.publicKeyUncompressed && verifyOn(found.curve, point, hash, signature)
}
