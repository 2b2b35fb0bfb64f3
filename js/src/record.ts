import { base58btc } from 'multiformats/bases/base58'
import { concat } from 'uint8arrays/concat'
import { equals } from 'uint8arrays/equals'
import { fromString } from 'uint8arrays/from-string'
import { toString } from 'uint8arrays/to-string'
import { Reader, bytesOf, hashOf, sized, textOf } from './bytes.js'
import { isGenuine, type Version } from './signing.js'

const PROOF_VERSION = 1
const NANOS_PER_MILLI = 1_000_000n

/** A record as `skipgraph list --proof` prints it, and as `skipgraph verify` reads it. */
export interface Row {
  name?: string
  name_base64?: string
  value?: string
  value_base64?: string
  publisher: string
  seq: string
  expires?: string
  proof?: string
}

/** Names one publisher's record of a name. */
export interface RecordKey {
  readonly name: string
  /** The name exactly, which matters if it is not UTF-8. */
  readonly nameBytes: Uint8Array
  readonly publisher: string
}

export function peerIdText (id: Uint8Array): string {
  return base58btc.baseEncode(id)
}

export function keyOf (nameBytes: Uint8Array, publisher: Uint8Array): RecordKey {
  return { name: textOf(nameBytes), nameBytes, publisher: peerIdText(publisher) }
}

/** One publisher's value for a name. Its signature has been checked. */
export interface IndexRecord extends RecordKey {
  /** Undefined under `namesOnly`. */
  readonly value: Uint8Array | undefined
  /** The value as text. */
  readonly text: string | undefined
  /** Grows with each change to the record. */
  readonly seq: bigint
  readonly expires: Date | undefined
  /** The record with its proof, which anybody can check later. */
  toJSON: () => Row
}

export function recordOf (v: Version): IndexRecord {
  const value = v.brief ? undefined : v.content
  return {
    ...keyOf(v.name, v.publisher),
    value,
    get text () { return value && textOf(value) },
    seq: v.seq,
    expires: v.expires === undefined ? undefined : dateOf(v.expires),
    toJSON: () => rowOf(v)
  }
}

/** A time past the range of Date is the last that it has. */
function dateOf (nanos: bigint): Date {
  return new Date(Math.min(Number(nanos / NANOS_PER_MILLI), 8.64e15))
}

export function nanosOf (millis: number): bigint {
  return BigInt(Math.round(millis)) * NANOS_PER_MILLI
}

function rowOf (v: Version): Row {
  const field = (key: string, bytes: Uint8Array): Record<string, string> =>
    equals(bytesOf(textOf(bytes)), bytes) ? { [key]: textOf(bytes) } : { [`${key}_base64`]: toString(bytes, 'base64pad') }
  const proof = concat([Uint8Array.of(PROOF_VERSION), sized(v.signature), sized(v.publicKey), ...(v.brief ? [v.content] : [])])
  return {
    ...field('name', v.name),
    ...(v.brief ? {} : field('value', v.content)),
    publisher: peerIdText(v.publisher),
    seq: v.seq.toString(),
    ...(v.expires === undefined ? {} : { expires: formatTime(v.expires) }),
    proof: toString(proof, 'base64pad')
  }
}

function formatTime (nanos: bigint): string {
  const finer = (nanos % NANOS_PER_MILLI).toString().padStart(6, '0')
  return dateOf(nanos).toISOString().replace('Z', finer).replace(/\.?0*$/, 'Z')
}

/** Date keeps only milliseconds, and the signature covers nanoseconds. */
function parseTime (text: string): bigint {
  const [, whole, fraction = '', zone] = /^(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d{1,9}))?(Z|[+-]\d\d:\d\d)$/.exec(text) ?? []
  return nanosOf(Date.parse(`${whole}${zone}`)) + BigInt(fraction.padEnd(9, '0'))
}

const SIGNED_FIELDS = ['name', 'name_base64', 'value', 'value_base64', 'publisher', 'seq', 'expires', 'proof', 'page_break', 'type', 'id']

function bytesField (plain: string | undefined, encoded: string | undefined): Uint8Array | undefined {
  if (encoded === undefined) return plain === undefined ? undefined : bytesOf(plain)
  if (plain !== undefined) throw new TypeError('it has a field in both spellings')
  return fromString(encoded, 'base64pad')
}

/** Throws if the row is malformed, or has a field that its proof does not cover. */
export async function versionOf (row: Row): Promise<Version> {
  if (!Object.keys(row).every(key => SIGNED_FIELDS.includes(key)) || !/^\d+$/.test(row.seq)) throw new TypeError('it is no signed row')
  const proof = new Reader(fromString(row.proof ?? '', 'base64pad'))
  if (proof.byte() !== PROOF_VERSION) throw new RangeError('its proof is of an unknown version')
  const [signature, publicKey, hash] = [proof.sized(), proof.sized(), proof.rest()]
  const value = bytesField(row.value, row.value_base64)
  const brief = hash.length > 0
  if (brief && value !== undefined && !equals(await hashOf(value), hash)) throw new RangeError('its value is not the one in its proof')
  return {
    name: bytesField(row.name, row.name_base64) ?? new Uint8Array(),
    publisher: base58btc.baseDecode(row.publisher),
    seq: BigInt(row.seq),
    expires: row.expires === undefined ? undefined : parseTime(row.expires),
    deleted: false,
    content: brief ? hash : value ?? new Uint8Array(),
    brief,
    signature,
    publicKey
  }
}

/**
 * Whether the row's publisher signed it, just as it stands, for the network. It needs no
 * connection and no clock, so it shows that a record was published, not that it is the latest.
 */
export async function verify (network: string, row: Row): Promise<boolean> {
  const v = await versionOf(row).catch(() => undefined)
  return v !== undefined && await isGenuine(network, v)
}
