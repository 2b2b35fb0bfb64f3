import type { PrivateKey } from '@libp2p/interface'
import { equals } from 'uint8arrays/equals'
import { toString } from 'uint8arrays/to-string'
import { ForgeryError } from './errors.js'
import type { Reply } from './gateway_pb.js'
import type { Gateways } from './gateways.js'
import { nanosOf } from './record.js'
import { compareKeys, genuine } from './selection.js'
import { encodeBody, sign, type Version } from './signing.js'

/** How often a write is numbered again, while others with the same key keep overtaking it. */
const MAX_ATTEMPTS = 8

export interface Draft {
  name: Uint8Array
  content: Uint8Array
  deleted: boolean
  /** In milliseconds. */
  ttl: number | undefined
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

  async write (draft: Draft, signal: AbortSignal | undefined): Promise<Version> {
    const name = toString(draft.name, 'hex')
    const run = async (): Promise<Version> => await this.#publish(draft, signal)
    const written = (this.#latest.get(name) ?? Promise.resolve()).then(run, run)
    this.#latest.set(name, written)
    try {
      return await written
    } finally {
      if (this.#latest.get(name) === written) this.#latest.delete(name)
    }
  }

  async #publish (draft: Draft, signal: AbortSignal | undefined): Promise<Version> {
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const now = Date.now()
      this.#advance(nanosOf(now))
      const expires = draft.ttl === undefined ? undefined : nanosOf(now + draft.ttl)
      const v = await sign(this.#network, this.#key, { ...draft, expires, seq: ++this.#lastSeq })
      const record = { name: v.name, publisher: v.publisher, body: encodeBody(v) }
      const newer = await this.#gateways.ask({ publish: { record } }, async reply => await this.#newerIn(reply, v), signal)
      if (newer === undefined) return v
      this.#advance(newer.seq)
    }
    throw new Error('other writers with the same key keep replacing the record; try again')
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
