// The signed form of a record, as in docs/protocol.md.
import { publicKeyToProtobuf } from '@libp2p/crypto/keys'
import type { PrivateKey } from '@libp2p/interface'
import { concat } from 'uint8arrays/concat'
import { Reader, bytesOf, hashOf, sized, type Bytes } from './bytes.js'
import { signedBy } from './signature.js'

export const MAX_NAME = 1024
export const MAX_VALUE = 64 * 1024

const DELETED = 1
const EXPIRES = 2
const BRIEF = 4
const HAS_KEY = 8
const HASH_SIZE = 32
const IDENTITY_HASH = 0
const NANOS = 1_000_000_000n
const NONE = new Uint8Array()

/** One version of what a publisher says under a name. */
export interface Version {
  name: Uint8Array
  /** A peer ID, in binary. */
  publisher: Uint8Array
  seq: bigint
  /** In Unix nanoseconds. */
  expires: bigint | undefined
  deleted: boolean
  /** The value, or in a brief record its hash. */
  content: Uint8Array
  brief: boolean
  signature: Uint8Array
  /** Empty if the publisher's ID embeds it. */
  publicKey: Uint8Array
}

function header (v: Version, flags: number): Uint8Array {
  const view = new DataView(new ArrayBuffer(v.expires === undefined ? 9 : 21))
  view.setUint8(0, flags | (v.deleted ? DELETED : 0) | (v.expires === undefined ? 0 : EXPIRES))
  view.setBigUint64(1, v.seq)
  if (v.expires !== undefined) {
    const nanos = (v.expires % NANOS + NANOS) % NANOS
    view.setBigInt64(9, (v.expires - nanos) / NANOS)
    view.setUint32(17, Number(nanos))
  }
  return new Uint8Array(view.buffer)
}

export async function signedBytes (network: string, v: Version): Promise<Uint8Array> {
  const hash = v.brief ? v.content : await hashOf(v.content)
  return concat([bytesOf('skipgraph-record-1:'), sized(bytesOf(network)), sized(v.name), sized(v.publisher), header(v, 0), hash])
}

export async function sign (network: string, key: PrivateKey, draft: Pick<Version, 'name' | 'seq' | 'expires' | 'deleted' | 'content'>): Promise<Version> {
  const id = key.publicKey.toMultihash()
  const publicKey = id.code === IDENTITY_HASH ? NONE : publicKeyToProtobuf(key.publicKey)
  const v: Version = { ...draft, publisher: id.bytes, brief: false, signature: NONE, publicKey }
  return { ...v, signature: await key.sign(await signedBytes(network, v)) }
}

/** Whether the publisher signed this version for the network. It looks at no clock. */
export async function isGenuine (network: string, v: Version): Promise<boolean> {
  const fits = v.name.length > 0 && v.name.length <= MAX_NAME && (v.brief ? v.content.length === HASH_SIZE : v.content.length <= MAX_VALUE)
  return fits && BigInt.asUintN(64, v.seq) === v.seq && await signedBy(v.publisher, v.publicKey, await signedBytes(network, v), v.signature)
}

export function encodeBody (v: Version): Uint8Array {
  const hasKey = v.publicKey.length > 0
  return concat([header(v, (v.brief ? BRIEF : 0) | (hasKey ? HAS_KEY : 0)), sized(v.signature), hasKey ? sized(v.publicKey) : NONE, v.content])
}

function readExpiry (reader: Reader): bigint {
  const [seconds, nanos] = [reader.view(8).getBigInt64(0), BigInt(reader.view(4).getUint32(0))]
  if (nanos >= NANOS) throw new RangeError('its expiry is malformed')
  return seconds * NANOS + nanos
}

function readKey (reader: Reader): Uint8Array {
  const key = reader.sized()
  if (key.length === 0) throw new RangeError('its key is empty')
  return key
}

/** Throws if the body is malformed. It does not check the signature. */
export function parseBody (name: Uint8Array, publisher: Uint8Array, body: Uint8Array): Version {
  const reader = new Reader(body)
  const flags = reader.byte()
  if (flags >= 2 * HAS_KEY) throw new RangeError('it has an unknown flag')
  return {
    name,
    publisher,
    deleted: (flags & DELETED) !== 0,
    brief: (flags & BRIEF) !== 0,
    seq: reader.view(8).getBigUint64(0),
    expires: (flags & EXPIRES) === 0 ? undefined : readExpiry(reader),
    signature: reader.sized(),
    publicKey: (flags & HAS_KEY) === 0 ? NONE : readKey(reader),
    content: reader.rest()
  }
}

/** Returns a copy of a name's bytes, or throws if no record can have it. */
export function nameOf (name: Bytes): Uint8Array {
  const bytes = bytesOf(name)
  if (bytes.length === 0 || bytes.length > MAX_NAME) throw new RangeError(`the name has ${bytes.length} bytes, and a name must have 1 to ${MAX_NAME}`)
  return Uint8Array.from(bytes)
}
