import type { PrivateKey } from '@libp2p/interface'
import { equals } from 'uint8arrays/equals'
import { toString } from 'uint8arrays/to-string'
import { bytesOf, type Bytes } from './bytes.js'
import { ForgeryError, SupersededError } from './errors.js'
import type { Reply } from './gateway_pb.js'
import type { Gateways } from './gateways.js'
import { nanosOf } from './record.js'
import { compareKeys, genuine } from './selection.js'
import { MAX_VALUE, encodeBody, nameOf, sign, type Version } from './signing.js'

/** How often a write is numbered again, while others with the same key keep overtaking it. */
const MAX_ATTEMPTS = 8

export interface Draft {
  name: Uint8Array
  content: Uint8Array
  deleted: boolean
  /** In milliseconds. */
  ttl: number | undefined
}

export function putOf (name: Bytes, value: Bytes, ttl: number | undefined): Draft {
  const content = Uint8Array.from(bytesOf(value)) // a Buffer's own slice would not copy
  if (content.length > MAX_VALUE) throw new RangeError(`the value has ${content.length} bytes, and may have at most ${MAX_VALUE}; publish a link to the data instead`)
  if (ttl !== undefined && !(typeof ttl === 'number' && ttl >= 1 && Number.isSafeInteger(Math.round(ttl)))) throw new RangeError('the ttl must be a positive number of milliseconds')
  return { name: nameOf(name), content, deleted: false, ttl }
}

export function deleteOf (name: Bytes): Draft {
  return { name: nameOf(name), content: new Uint8Array(), deleted: true, ttl: undefined }
}

/**
 * Numbers, signs and publishes one key's records.
 *
 * A number is the time, so nothing needs saving. If the clock is behind the last write, a
 * host sends that version back, and this one is signed again with a higher number. So it is
 * if the two have one number, and the other wins by its greater signature.
 */
export class Writer {
  readonly #gateways: Gateways
  readonly #network: string
  readonly #key: PrivateKey
  #lastSeq = 0n
  /** The latest write of each name. They go in turn, or an early one could be numbered again to beat a later. */
  readonly #latest = new Map<string, Promise<unknown>>()

  constructor (gateways: Gateways, network: string, key: PrivateKey) {
    this.#gateways = gateways
    this.#network = network
    this.#key = key
  }

  /** Tells this key's writes in this network from all others. */
  get scope (): string {
    return `${JSON.stringify(this.#network)} ${this.#key.publicKey.toString()}`
  }

  /** `numbered` is told each number before a version is sent under it. */
  async write (draft: Draft, signal: AbortSignal | undefined, numbered?: (seq: bigint) => void): Promise<Version> {
    return await this.#inTurn(draft, async () => {
      for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
        this.#advance(nanosOf(Date.now()))
        const seq = ++this.#lastSeq
        numbered?.(seq)
        const { sent, newer } = await this.#publish(draft, seq, signal)
        if (newer === undefined) return sent
      }
      throw new Error('other writers with the same key keep replacing the record; try again')
    })
  }

  /** Sends a write again under the number that it had, so that it cannot beat one that was made since. */
  async repeat (draft: Draft, seq: bigint, signal: AbortSignal | undefined): Promise<void> {
    this.#advance(seq)
    const { newer } = await this.#inTurn(draft, async () => await this.#publish(draft, seq, signal))
    // With an equal number it is the first try, by a key that signs differently each time.
    if (newer !== undefined && newer.seq > seq) throw new SupersededError('a later write with the same key has replaced it')
  }

  async #inTurn<T> (draft: Draft, run: () => Promise<T>): Promise<T> {
    const name = toString(draft.name, 'hex')
    const written = (this.#latest.get(name) ?? Promise.resolve()).then(run, run)
    this.#latest.set(name, written)
    try {
      return await written
    } finally {
      if (this.#latest.get(name) === written) this.#latest.delete(name)
    }
  }

  async #publish (draft: Draft, seq: bigint, signal: AbortSignal | undefined): Promise<{ sent: Version, newer: Version | undefined }> {
    const expires = draft.ttl === undefined ? undefined : nanosOf(Date.now() + draft.ttl)
    const sent = await sign(this.#network, this.#key, { ...draft, expires, seq })
    const record = { name: sent.name, publisher: sent.publisher, body: encodeBody(sent) }
    const newer = await this.#gateways.ask({ publish: { record } }, async reply => await this.#newerIn(reply, sent), signal)
    if (newer !== undefined) this.#advance(newer.seq)
    return { sent, newer }
  }

  #advance (seq: bigint): void {
    if (seq > this.#lastSeq) this.#lastSeq = seq
  }

  async #newerIn ({ published }: Reply, sent: Version): Promise<Version | undefined> {
    if (published === undefined) throw new ForgeryError('it answered a publish with something else')
    if (published.newer === undefined) return undefined
    const newer = await genuine(this.#network, published.newer)
    if (compareKeys(newer, sent) !== 0 || newer.seq < sent.seq || equals(newer.signature, sent.signature)) {
      throw new ForgeryError('it claimed a newer version that is none')
    }
    return newer
  }
}
