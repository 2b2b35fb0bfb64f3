import { create } from '@bufbuild/protobuf'
import type { PeerId } from '@libp2p/interface'
import { peerIdFromString } from '@libp2p/peer-id'
import { compare } from 'uint8arrays/compare'
import { concat } from 'uint8arrays/concat'
import { equals } from 'uint8arrays/equals'
import { bytesOf, textOf, type Bytes } from './bytes.js'
import { BadRecordError, ForgeryError } from './errors.js'
import { RangeSchema, type Range, type Signed } from './gateway_pb.js'
import { peerIdText } from './record.js'
import { isGenuine, parseBody, type Version } from './signing.js'

export interface ReadOptions {
  /** Only these publishers' records, up to 256. An empty list selects nothing. */
  publishers?: Array<string | PeerId>
  /** Leave the values out. */
  namesOnly?: boolean
  signal?: AbortSignal
}

/** Bounds add up: a name must meet all of them. Names are ordered by their bytes. */
export interface RangeOptions extends ReadOptions {
  prefix?: Bytes
  gt?: Bytes
  gte?: Bytes
  lt?: Bytes
  lte?: Bytes
}

export interface Key {
  name: Uint8Array
  publisher: Uint8Array
}

export function compareKeys (a: Key, b: Key): number {
  return compare(a.name, b.name) || compare(a.publisher, b.publisher)
}

export function peerIdBytes (id: string | PeerId): Uint8Array {
  return peerIdFromString(id.toString()).toMultihash().bytes
}

function justAfter (name: Bytes): Uint8Array {
  return concat([bytesOf(name), Uint8Array.of(0)])
}

/** The least name after all that have the prefix, if there is one. */
function afterPrefix (prefix: Uint8Array): Uint8Array | undefined {
  const last = prefix.findLastIndex(byte => byte !== 0xff)
  return last < 0 ? undefined : Uint8Array.from(prefix.subarray(0, last + 1), (byte, i) => i === last ? byte + 1 : byte)
}

/** What a caller has asked for. It tells whether what a gateway sends is that. */
export class Selection {
  readonly range: Range
  readonly empty: boolean
  readonly #network: string

  constructor (network: string, options: RangeOptions) {
    const given = (name: Bytes | undefined, bound: (name: Uint8Array) => Uint8Array | undefined = name => name): Uint8Array | undefined =>
      name === undefined ? undefined : bound(bytesOf(name))
    const from = [given(options.prefix), given(options.gte), given(options.gt, justAfter)].filter(b => b !== undefined).sort(compare).at(-1)
    const to = [given(options.prefix, afterPrefix), given(options.lt), given(options.lte, justAfter)].filter(b => b !== undefined).sort(compare).at(0)
    this.#network = network
    this.range = create(RangeSchema, { from, to, publishers: options.publishers?.map(peerIdBytes), namesOnly: options.namesOnly })
    this.empty = options.publishers?.length === 0 || (to !== undefined && compare(this.range.from, to) >= 0)
  }

  /** Throws a ForgeryError for a key that was not asked for. */
  checkKey (key: Key | undefined): Key {
    const { from, to, publishers } = this.range
    if (key === undefined || compare(key.name, from) < 0 || (to.length > 0 && compare(key.name, to) >= 0) ||
      (publishers.length > 0 && !publishers.some(id => equals(id, key.publisher)))) {
      throw new ForgeryError('it sent a record that was not asked for')
    }
    return key
  }

  /** Throws a ForgeryError unless the record was asked for, is genuine, and is in the form asked for. */
  async check (signed: Signed | undefined): Promise<Version> {
    this.checkKey(signed)
    const v = await genuine(this.#network, signed)
    if (v.deleted || v.brief !== this.range.namesOnly) throw new ForgeryError(`it sent a tombstone of ${quote(v.name)}, or the record in another form`)
    return v
  }
}

/** Throws a BadRecordError unless its publisher signed the record. */
export async function genuine (network: string, signed: Signed | undefined): Promise<Version> {
  if (signed === undefined) throw new ForgeryError('it left out a record')
  const bad = (fault: string, cause?: unknown): Error => new BadRecordError(
    `the record ${quote(signed.name)} of ${peerIdText(signed.publisher.subarray(0, 64))} ${fault}; ` +
    "leave it out with a bound or with `publishers`, and tell the network's operator", { cause })
  let v: Version
  try {
    v = parseBody(signed.name, signed.publisher, signed.body)
  } catch (cause) {
    throw bad('is malformed', cause)
  }
  if (!await isGenuine(network, v)) throw bad(`is not signed by that publisher for the network ${JSON.stringify(network)}`)
  return v
}

function quote (name: Uint8Array): string {
  return JSON.stringify(textOf(name.subarray(0, 100)))
}
