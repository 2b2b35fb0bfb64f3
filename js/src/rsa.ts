// RSASSA-PKCS1-v1_5 over SHA-256, checked as in section 8.2.2 of RFC 8017. Browsers differ in the
// keys that WebCrypto takes, and nothing here is secret.
import { pow } from '@noble/curves/abstract/modular.js'
import { bitLen, bytesToNumberBE, numberToBytesBE } from '@noble/curves/utils.js'
import { concat } from 'uint8arrays/concat'
import { equals } from 'uint8arrays/equals'
import { fromString } from 'uint8arrays/from-string'
import { Reader } from './bytes.js'

const [MIN_BITS, MAX_BITS] = [2048, 8192]
const MAX_EXPONENT = 2n ** 31n - 1n

const [INTEGER, BIT_STRING, SEQUENCE] = [0x02, 0x03, 0x30]
const RSA_ALGORITHM = fromString('300d06092a864886f70d0101010500', 'hex')
const SHA256_DIGEST_INFO = fromString('3031300d060960864801650304020105000420', 'hex')
/** Where the length of the modulus is, in the DER of any key of a permitted size. */
const MODULUS_LENGTH_AT = 30

/** No part of a permitted key has from 128 to 255 bytes, for which DER has a third form. */
function der (tag: number, ...parts: Uint8Array[]): Uint8Array {
  const content = concat(parts)
  const length = content.length < 0x80 ? [content.length] : [0x82, content.length >> 8, content.length & 0xff]
  return concat([Uint8Array.of(tag, ...length), content])
}

function derInteger (n: bigint): Uint8Array {
  return der(INTEGER, numberToBytesBE(n, Math.floor(bitLen(n) / 8) + 1))
}

/** Throws unless the key is PKIX in DER, and of a size and an exponent that Go takes. */
function parseKey (key: Uint8Array): { n: bigint, e: bigint } {
  const reader = new Reader(key)
  reader.take(MODULUS_LENGTH_AT)
  const n = bytesToNumberBE(reader.take(reader.view(2).getUint16(0)))
  reader.byte()
  const e = bytesToNumberBE(reader.take(reader.byte()))
  const modulusFits = bitLen(n) >= MIN_BITS && bitLen(n) <= MAX_BITS && n % 2n === 1n
  const exponentFits = e >= 3n && e <= MAX_EXPONENT && e % 2n === 1n
  const standard = der(SEQUENCE, RSA_ALGORITHM, der(BIT_STRING, Uint8Array.of(0), der(SEQUENCE, derInteger(n), derInteger(e))))
  if (!modulusFits || !exponentFits || !equals(standard, key)) throw new RangeError('it is no permitted RSA key')
  return { n, e }
}

export function verifyRsa (key: Uint8Array, hash: Uint8Array, signature: Uint8Array): boolean {
  const { n, e } = parseKey(key)
  const size = Math.ceil(bitLen(n) / 8)
  const s = bytesToNumberBE(signature)
  if (signature.length !== size || s >= n) return false
  const padding = new Uint8Array(size - 3 - SHA256_DIGEST_INFO.length - hash.length).fill(0xff)
  return pow(s, e, n) === bytesToNumberBE(concat([Uint8Array.of(0, 1), padding, Uint8Array.of(0), SHA256_DIGEST_INFO, hash]))
}
