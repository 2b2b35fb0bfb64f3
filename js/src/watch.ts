import type { Multiaddr } from '@multiformats/multiaddr'
import { toString } from 'uint8arrays/to-string'
import { notify } from './connection.js'
import { BadRecordError, ForgeryError } from './errors.js'
import { EventType, Reason, type Event } from './gateway_pb.js'
import { backoff, errorOfAll, type Gateways } from './gateways.js'
import { keyOf, recordOf, type IndexRecord, type RecordKey } from './record.js'
import type { RangeOptions, Selection } from './selection.js'
import { UnsupportedError } from './streams.js'
import { sleep } from './waiting.js'

/** How often each gateway may deny serving the network before it is believed. One that is starting does so too, for a moment. */
const MAX_DENIALS = 6

export interface WatchOptions extends RangeOptions {
  /** Begin with the records that exist, as puts, and then `synced`. */
  initial?: boolean
  /** Told each time that a gateway takes the watch on. A listing that begins after this, with the watch, misses no change. */
  onBegin?: () => void
  /** Told of each failure of a gateway. The watch goes on trying, and is behind until one answers. */
  onError?: (error: Error) => void
}

/** After `reset`, drop your copy: a fresh listing follows, and then `synced`. Nobody signs a `delete`. */
export type WatchEvent =
  | { type: 'put', record: IndexRecord }
  | { type: 'delete', record: RecordKey, reason: 'withdrawn' | 'expired' | 'unavailable' }
  | { type: 'synced' }
  | { type: 'reset' }

async function eventOf (event: Event, selection: Selection): Promise<WatchEvent | undefined> {
  switch (event.type) {
    case EventType.PUT:
      return { type: 'put', record: recordOf(await selection.check(event.record)) }
    case EventType.DELETE: {
      const { name, publisher } = selection.checkKey(event.key)
      const reason = event.reason === Reason.WITHDRAWN ? 'withdrawn' : event.reason === Reason.EXPIRED ? 'expired' : 'unavailable'
      return { type: 'delete', record: keyOf(name, publisher), reason }
    }
    case EventType.SYNCED:
      return { type: 'synced' }
    case EventType.RESET:
      return { type: 'reset' }
    default:
      return undefined
  }
}

/** The latest version of each record that a watch has given, so that a gateway cannot take its reader back in time. */
class Versions {
  readonly #seqs = new Map<string, bigint>()

  /** Returns an event as the reader should get it, if at all. */
  pass (event: WatchEvent | undefined): WatchEvent | undefined {
    if (event?.type === 'reset') this.#seqs.clear()
    if (event === undefined || !('record' in event)) return event
    const { name, nameBytes, publisher } = event.record
    const key = `${publisher} ${toString(nameBytes, 'base64')}`
    if (event.type === 'delete') {
      this.#seqs.delete(key)
      return event
    }
    const { seq, expires } = event.record
    if (seq < (this.#seqs.get(key) ?? 0n)) return undefined
    this.#seqs.set(key, seq)
    return expires !== undefined && expires.getTime() <= Date.now() ? { type: 'delete', record: { name, nameBytes, publisher }, reason: 'expired' } : event
  }
}

/** A gateway that knows the last event's ID goes on from there, and any other begins with a reset. */
export async function * watch (gateways: Gateways, selection: Selection, options: WatchOptions): AsyncGenerator<WatchEvent, void> {
  const { signal, initial } = options
  let denials: Error[] = []
  const versions = new Versions()
  // The gateways that have sent a bad record. Unless another gets past it, the watch ends when their turn comes again.
  const stuck = new Map<Multiaddr, Error>()
  let after = ''
  let failures = 0
  for (;;) {
    const address = gateways.current()
    const badRecord = stuck.get(address)
    if (badRecord !== undefined) throw badRecord
    const request = { watch: { range: selection.range, initial, after } }
    let begun = false
    try {
      for await (const { event } of gateways.open(address, request, signal)) {
        if (event === undefined || event.id === '') throw new ForgeryError('it answered a watch with something else')
        if (!begun) notify(options.onBegin, undefined)
        begun = true
        const checked = versions.pass(await eventOf(event, selection))
        if (checked !== undefined || event.id === after) failures = 0
        if (checked?.type === 'synced') stuck.clear()
        after = event.id
        if (checked !== undefined) yield checked
      }
    } catch (err) {
      const error = gateways.failed(address, request, err, signal)
      if (error instanceof BadRecordError) stuck.set(address, error)
      // A wrong network must not go unsaid, so it ends a watch that has nobody to tell.
      const unheardDenial = err instanceof UnsupportedError && after === '' && options.onError === undefined
      denials = unheardDenial ? [...denials, error] : []
      if (denials.length > MAX_DENIALS * gateways.size) throw errorOfAll(denials.slice(-gateways.size))
      options.onError?.(error)
    }
    if (++failures >= gateways.size) await sleep(backoff(failures - gateways.size), signal)
  }
}
