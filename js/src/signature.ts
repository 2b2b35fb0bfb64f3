// The one rule for signatures, as in docs/protocol.md. libp2p's own checks differ from Go's, and
// from one browser to the next. protocol/testdata/signatures.json holds this to the hosts' rule.
import { ed25519 } from '@noble/curves/ed25519.js'
import { bytesToNumberLE } from '@noble/curves/utils.js'
import { concat } from 'uint8arrays/concat'
import { equals } from 'uint8arrays/equals'
import { Reader, hashOf, sized } from './bytes.js'
import { verifyEcdsa, verifySecp256k1 } from './ecdsa.js'
import { verifyRsa } from './rsa.js'

/** A peer ID embeds a key whose encoding is no longer, and otherwise has its hash. */
const MAX_EMBEDDED_KEY = 42
const IDENTITY = 0x00
const SHA256 = 0x12
/** The tags of the two fields in libp2p's encoding of a key. */
const TYPE_TAG = 0x08
const DATA_TAG = 0x12
const [RSA, ED25519, SECP256K1, ECDSA] = [0, 1, 2, 3]

/** The peer ID, in binary, that embeds a key in libp2p's encoding. */
export function embeddingId (encodedKey: Uint8Array): Uint8Array {
  return concat([Uint8Array.of(IDENTITY), sized(encodedKey)])
}

export function verifyEd25519 (key: Uint8Array, message: Uint8Array, signature: Uint8Array): boolean {
  return key.length === 32 && signature.length === 64 && ed25519.verify(signature, message, key, { zip215: true })
}

/**
 * WebCrypto is many times faster, and with S in range it accepts nothing that ZIP 215 rejects.
 * It may reject more, so only its yes counts.
 */
async function platformAccepts (key: Uint8Array, message: Uint8Array, signature: Uint8Array): Promise<boolean> {
  if (signature.length !== 64 || bytesToNumberLE(signature.subarray(32)) >= ed25519.Point.Fn.ORDER) return false
  try {
    const imported = await crypto.subtle.importKey('raw', new Uint8Array(key), 'Ed25519', false, ['verify'])
    return await crypto.subtle.verify('Ed25519', imported, new Uint8Array(signature), new Uint8Array(message))
  } catch {
    return false // it lacks Ed25519, or refuses the key
  }
}

/** Throws unless the key is the signer's, encoded as libp2p does, and where libp2p puts it. */
async function keyOf (signer: Uint8Array, carried: Uint8Array): Promise<{ type: number, data: Uint8Array }> {
  const embedded = carried.length === 0
  const encoded = embedded ? signer.subarray(2) : carried
  const id = embedded ? embeddingId(encoded) : concat([Uint8Array.of(SHA256), sized(await hashOf(encoded))])
  if (embedded !== (encoded.length <= MAX_EMBEDDED_KEY) || !equals(id, signer)) throw new RangeError("the key is not the signer's")
  const reader = new Reader(encoded)
  const [typeTag, type, dataTag, data] = [reader.byte(), reader.byte(), reader.byte(), reader.sized()]
  if (typeTag !== TYPE_TAG || dataTag !== DATA_TAG || reader.rest().length > 0) throw new RangeError('the key is not in the standard encoding')
  return { type, data }
}

/** Whether a peer signed a message. `carried` is its key, or is empty if its ID embeds that. */
export async function signedBy (signer: Uint8Array, carried: Uint8Array, message: Uint8Array, signature: Uint8Array): Promise<boolean> {
  try {
    const { type, data } = await keyOf(signer, carried)
    switch (type) {
      case ED25519: return await platformAccepts(data, message, signature) || verifyEd25519(data, message, signature)
      case SECP256K1: return verifySecp256k1(data, await hashOf(message), signature)
      case ECDSA: return verifyEcdsa(data, await hashOf(message), signature)
      case RSA: return verifyRsa(data, await hashOf(message), signature)
      default: return false
    }
  } catch {
    return false // the key or the signature is malformed
  }
}
