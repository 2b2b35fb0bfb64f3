import { fromString } from 'uint8arrays/from-string'
import { toString } from 'uint8arrays/to-string'
import { textOf, type Bytes } from './bytes.js'
import { notify } from './connection.js'
import { UnavailableError } from './errors.js'
import { backoff } from './gateways.js'
import { sleep } from './waiting.js'
import { deleteOf, putOf, type Draft, type Writer } from './writer.js'

/** A write that an outbox has taken. */
export interface Write {
  readonly name: string
  readonly nameBytes: Uint8Array
  /** Undefined for a delete. */
  readonly value: Uint8Array | undefined
  readonly text: string | undefined
  /** `waiting`: no gateway has acknowledged it, and it will be sent again. `failed`: sending it again would not help. */
  readonly state: 'sending' | 'waiting' | 'sent' | 'failed'
  readonly error: Error | undefined
}

export interface OutboxOptions {
  /** Keeps the writes until they are sent, such as `localStorage`. Without it they end with the page. */
  storage?: Pick<Storage, 'length' | 'key' | 'getItem' | 'setItem' | 'removeItem'>
  /** Told of each write's every state, also of those that an earlier page left in the storage. */
  onChange?: (write: Write) => void
  /** Stops the sending. What is unsent stays in the storage. */
  signal?: AbortSignal
}

interface Entry {
  readonly draft: Draft
  /** The number under which it may have reached a host. */
  seq: bigint | undefined
  write: Write
  readonly dropped: AbortController
}

/** An entry as it is stored. */
interface Saved {
  name: string
  content: string
  deleted: boolean
  seq?: string
}

/** The most characters that a number, of 64 bits, adds to a stored entry. */
const SEQ_ROOM = `,"seq":"${2n ** 64n - 1n}"`.length

/** The text has one length with any number or none. So a storage that took the write has room for its number. */
function encode ({ draft: { name, content, deleted }, seq }: Entry): string {
  const saved: Saved = { name: toString(name, 'base64'), content: toString(content, 'base64'), deleted }
  return JSON.stringify({ ...saved, seq: seq?.toString() }).padEnd(JSON.stringify(saved).length + SEQ_ROOM)
}

function entryOf (draft: Draft, seq: bigint | undefined): Entry {
  const value = draft.deleted ? undefined : draft.content
  const write: Write = { name: textOf(draft.name), nameBytes: draft.name, value, text: value && textOf(value), state: 'sending', error: undefined }
  return { draft, seq, write, dropped: new AbortController() }
}

function decode (text: string): Entry | undefined {
  try {
    const { name, content, deleted, seq } = JSON.parse(text) as Saved
    const draft = deleted ? deleteOf(fromString(name, 'base64')) : putOf(fromString(name, 'base64'), fromString(content, 'base64'), undefined)
    return entryOf(draft, seq === undefined ? undefined : BigInt(seq))
  } catch {
    return undefined // one damaged item must not hold up the others
  }
}

/**
 * Sends each write until a gateway acknowledges it. A repeat has the number of the first try, so
 * it changes nothing if that arrived, and never undoes a later write from another tab or device.
 */
export class Outbox {
  readonly #writer: Writer
  readonly #options: OutboxOptions
  /** By storage key. Each name has its own, so tabs that share the storage leave each other's writes alone. */
  readonly #entries = new Map<string, Entry>()
  readonly #keyPrefix: string

  constructor (writer: Writer, options: OutboxOptions) {
    this.#writer = writer
    this.#options = options
    this.#keyPrefix = `skipgraph outbox ${writer.scope} `
    const { storage } = options
    const keys = Array.from({ length: storage?.length ?? 0 }, (_, i) => storage?.key(i) ?? '')
    for (const key of keys.filter(key => key.startsWith(this.#keyPrefix)).sort()) {
      const entry = decode(storage?.getItem(key) ?? '')
      if (entry !== undefined) this.#begin(entry)
    }
  }

  /** The writes that have not been sent. */
  get writes (): Write[] {
    return [...this.#entries.values()].map(entry => entry.write)
  }

  /** Replaces any unsent write of the name. It throws, and takes nothing, if the storage is full. */
  put (name: Bytes, value: Bytes): void {
    this.#add(putOf(name, value, undefined))
  }

  delete (name: Bytes): void {
    this.#add(deleteOf(name))
  }

  /** Gives up the name's write. Unless that has failed, it may have taken effect. */
  discard (name: Bytes): void {
    const entry = this.#entries.get(this.#keyOf(deleteOf(name)))
    if (entry !== undefined) this.#drop(entry)
  }

  #keyOf ({ name }: Draft): string {
    return this.#keyPrefix + toString(name, 'hex')
  }

  #add (draft: Draft): void {
    this.#options.signal?.throwIfAborted()
    const entry = entryOf(draft, undefined)
    this.#options.storage?.setItem(this.#keyOf(draft), encode(entry))
    this.#begin(entry)
  }

  #begin (entry: Entry): void {
    const key = this.#keyOf(entry.draft)
    this.#entries.get(key)?.dropped.abort()
    this.#entries.set(key, entry)
    notify(this.#options.onChange, entry.write)
    void this.#send(entry)
  }

  async #send (entry: Entry): Promise<void> {
    const signal = AbortSignal.any([entry.dropped.signal, this.#options.signal].filter(signal => signal !== undefined))
    for (let failures = 0; !signal.aborted; failures++) {
      const error = await this.#try(entry, signal).then(() => undefined, (err: unknown) => err as Error)
      if (signal.aborted) return
      if (error === undefined) {
        this.#drop(entry)
        return this.#report(entry, 'sent', undefined)
      }
      if (!(error instanceof UnavailableError)) return this.#report(entry, 'failed', error)
      this.#report(entry, 'waiting', error)
      await sleep(backoff(failures), signal).catch(() => {}) // the loop's test sees the signal
    }
  }

  async #try (entry: Entry, signal: AbortSignal): Promise<void> {
    if (entry.seq !== undefined) return await this.#writer.repeat(entry.draft, entry.seq, signal)
    await this.#writer.write(entry.draft, signal, seq => {
      signal.throwIfAborted()
      // The storage goes first, so that the entry still matches its item if that throws.
      if (this.#isStored(entry)) this.#options.storage?.setItem(this.#keyOf(entry.draft), encode({ ...entry, seq }))
      entry.seq = seq
    })
  }

  /** False if another tab has sent the entry, or has stored a later write of its name. */
  #isStored (entry: Entry): boolean {
    return this.#options.storage?.getItem(this.#keyOf(entry.draft)) === encode(entry)
  }

  #drop (entry: Entry): void {
    const key = this.#keyOf(entry.draft)
    if (this.#isStored(entry)) this.#options.storage?.removeItem(key)
    this.#entries.delete(key)
    entry.dropped.abort()
  }

  #report (entry: Entry, state: Write['state'], error: Error | undefined): void {
    const changed = state !== entry.write.state
    entry.write = { ...entry.write, state, error }
    if (changed) notify(this.#options.onChange, entry.write)
  }
}
