import type { ListOptions, SkipGraph } from './client.js'
import { notify } from './connection.js'
import { PartialError, UnavailableError } from './errors.js'
import { backoff } from './gateways.js'
import type { IndexRecord, RecordKey } from './record.js'
import type { RangeOptions } from './selection.js'
import { sleep } from './waiting.js'

export interface Page {
  readonly records: readonly IndexRecord[]
  readonly hasPrevious: boolean
  readonly hasNext: boolean
  /** With a PartialError, records may be missing. With any other, they are those of the last read that worked. */
  readonly error?: Error
}

export interface PagerOptions extends RangeOptions {
  reverse?: boolean
  /** The most records on a page. */
  limit: number
  /** Given the page each time that it has been read, or could not be. */
  onChange: (page: Page) => void
}

/** A page lies beside a record, which need not exist any more. The first page has none. */
interface Place {
  readonly beside?: RecordKey
  readonly backwards: boolean
}

const FIRST: Place = { backwards: false }

/**
 * One page of a range, kept current until the signal is raised. A turn begins at the edge of the page on show, so
 * it skips and repeats nothing, whatever has arrived. That is also why pages have no numbers, and the first may be short.
 */
export class Pager {
  readonly #index: SkipGraph
  readonly #options: PagerOptions
  #place = FIRST
  #page: Page = { records: [], hasPrevious: false, hasNext: false }
  #reading = false
  #stale = false
  /** Ends the pause after a failed read. */
  #wake = new AbortController()
  /** Why the watch has ended. */
  #unwatched: Error | undefined

  constructor (index: SkipGraph, options: PagerOptions) {
    if (!Number.isInteger(options.limit) || options.limit < 1) throw new RangeError('the limit must be a whole number, and at least 1')
    this.#index = index
    this.#options = options
    const refresh = (): void => { this.#refresh() }
    // The events only say that the page is to be read again, so they need no values.
    void this.#follow(index.watch({ ...options, namesOnly: true, onBegin: refresh, onError: refresh }))
  }

  first (): void {
    this.#turn(FIRST)
  }

  next (): void {
    if (this.#page.hasNext) this.#turn({ beside: this.#page.records.at(-1), backwards: false })
  }

  previous (): void {
    const [beside] = this.#page.records
    if (this.#page.hasPrevious) this.#turn(beside === undefined ? FIRST : { beside, backwards: true })
  }

  #turn (place: Place): void {
    this.#place = place
    this.#refresh()
  }

  async #follow (events: AsyncIterable<unknown, void>): Promise<void> {
    try {
      const iterator = events[Symbol.asyncIterator]()
      while ((await iterator.next()).done !== true) this.#refresh()
    } catch (err) {
      this.#unwatched = err as Error
      this.#refresh()
    }
  }

  /** Changes that come during a read share the next one. */
  #refresh (): void {
    this.#stale = true
    this.#wake.abort()
    if (!this.#reading) void this.#readWhileStale()
  }

  async #readWhileStale (): Promise<void> {
    const { signal, onChange } = this.#options
    const stopped = (): boolean => signal?.aborted === true
    this.#reading = true
    for (let failures = 0; this.#stale && !stopped();) {
      this.#stale = false
      const place = this.#place
      const page = await this.#read(place).catch((err: unknown) => ({ ...this.#page, error: err as Error }))
      if (place !== this.#place || stopped()) continue
      if (page.records.length === 0 && page.error === undefined && place !== FIRST) {
        this.first() // all that was here has been deleted
        continue
      }
      this.#page = { ...page, error: page.error ?? this.#unwatched }
      notify(onChange, this.#page)
      if (page.error instanceof UnavailableError || page.error instanceof PartialError) {
        this.#stale = true
        this.#wake = new AbortController()
        await sleep(backoff(failures++), this.#wake.signal).catch(() => {}) // being woken is no failure
      } else {
        failures = 0
      }
    }
    this.#reading = false
  }

  async #read ({ beside, backwards }: Place): Promise<Page> {
    const { limit, reverse = false } = this.#options
    const ahead = await this.#list({ after: beside, reverse: reverse !== backwards, limit: limit + 1 })
    const records = ahead.records.slice(0, limit)
    const moreAhead = ahead.records.length > limit
    const behind = beside && await this.#list({ after: records[0] ?? beside, reverse: reverse === backwards, limit: 1, namesOnly: true })
    const moreBehind = behind !== undefined && (behind.records.length > 0 || behind.error !== undefined)
    return backwards
      ? { records: records.reverse(), hasPrevious: moreAhead, hasNext: moreBehind, error: ahead.error }
      : { records, hasPrevious: moreBehind, hasNext: moreAhead, error: ahead.error }
  }

  async #list (options: ListOptions): Promise<{ records: IndexRecord[], error?: PartialError }> {
    const records: IndexRecord[] = []
    try {
      for await (const record of this.#index.list({ ...this.#options, ...options })) records.push(record)
    } catch (error) {
      if (error instanceof PartialError) return { records, error }
      throw error
    }
    return { records }
  }
}
