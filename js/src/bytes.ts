import { sha256 } from 'multiformats/hashes/sha2'
import { concat } from 'uint8arrays/concat'
import { fromString } from 'uint8arrays/from-string'

/** Names and values are bytes. A string stands for its UTF-8. */
export type Bytes = string | Uint8Array

export function bytesOf (bytes: Bytes): Uint8Array {
  if (typeof bytes === 'string' && bytes.isWellFormed()) return fromString(bytes)
  if (bytes instanceof Uint8Array) return bytes
  throw new TypeError('a name or value must be a Uint8Array, or a string with no half of a surrogate pair')
}

const lossy = new TextDecoder('utf-8', { ignoreBOM: true })

/** Bytes that are not UTF-8 become U+FFFD. */
export function textOf (bytes: Uint8Array): string {
  return lossy.decode(bytes)
}

/** Tames another peer's words, which may reach a terminal. */
export function printable (words: string): string {
  return words.slice(0, 2048).replace(/\p{C}/gu, '?')
}

export async function hashOf (bytes: Uint8Array): Promise<Uint8Array> {
  return await sha256.encode(bytes)
}

/** Puts the length before some bytes, as a varint. */
export function sized (bytes: Uint8Array): Uint8Array {
  const length: number[] = []
  let rest = bytes.length
  for (; rest >= 0x80; rest >>>= 7) length.push(rest & 0x7f | 0x80)
  return concat([Uint8Array.of(...length, rest), bytes])
}

/** Takes the fields of a record's body or proof off its front. It throws if they are not there. */
export class Reader {
  #rest: Uint8Array

  constructor (bytes: Uint8Array) {
    this.#rest = bytes
  }

  take (length: number): Uint8Array {
    if (length > this.#rest.length) throw new RangeError('it is cut short')
    const taken = this.#rest.subarray(0, length)
    this.#rest = this.#rest.subarray(length)
    return taken
  }

  view (length: number): DataView {
    const taken = this.take(length)
    return new DataView(taken.buffer, taken.byteOffset, length)
  }

  byte (): number {
    return this.view(1).getUint8(0)
  }

  /** A signature or key, whose length has at most two bytes and only one spelling. */
  sized (): Uint8Array {
    const low = this.byte()
    if (low < 0x80) return this.take(low)
    const high = this.byte()
    if (high === 0 || high >= 0x80) throw new RangeError('a length is malformed')
    return this.take(low & 0x7f | high << 7)
  }

  rest (): Uint8Array {
    return this.take(this.#rest.length)
  }
}
